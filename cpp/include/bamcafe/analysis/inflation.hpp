// Inflation that is estimated from the innovations, as the record goes by.
#pragma once

#include <algorithm>
#include <cmath>

#include "bamcafe/analysis/transform.hpp"

namespace bamcafe {

/// The factor on a variable's variance after an analysis has two parts. benchmarks/assimilation.py tests the constants.
///
/// N members lose a share of about |w|^2 / N of it to sampling error. That is the finite-size filter of Bocquet (2011),
/// to first order. A wrong model loses more, and shows it by a lasting excess of |w|^2 over its expectation. Page's
/// (1954) cumulative sum tests for that, and its own excess sets the second part.
class Inflation {
 public:
  /// Where a model has noise, too little of that is the likelier fault, and inflation would blame hidden variables.
  Inflation(Index members, Method method, bool has_noise)
      : share_((method == Method::kPerturbed ? 2 : 0.7) / double(members - 1)), reach_(has_noise ? 0.3 : 1.5) {}

  /// All that it remembers.
  double& evidence() { return evidence_; }

  /// From the mean over the domains of an analysis.
  void learn(const Surprise& surprise) {
    // The log-likelihood of twice the ensemble's variance, against the variance itself.
    const double found = std::min(surprise.found, kWildest * (surprise.expected + 1));
    const double gain = (found / 2 - std::log(2) * surprise.expected) / 2;
    evidence_ = std::clamp(evidence_ + gain, 0.0, kConvinced + 1 / kResponse);
    lasting_ = std::exp(kResponse * std::max(evidence_ - kConvinced, 0.0));
  }

  /// `reduction` is the variable's variance before the analysis over that after it. A power of it limits what a
  /// surprise can do, so a variable that the observations cannot hold back is not blown up.
  [[nodiscard]] double factor(const Surprise& surprise, double reduction) const {
    const double usual = 1 + share_ * surprise.expected,
                 wanted = usual + kPrompt * share_ * (surprise.found - surprise.expected);
    const double sampling = std::min(wanted, std::max(reduction * std::sqrt(reduction), usual));
    return lasting_ == 1 ? sampling : std::max(sampling, std::min(lasting_ * wanted, std::pow(reduction, reach_)));
  }

 private:
  static constexpr double kPrompt = 0.75, kWildest = 6, kConvinced = 3, kResponse = 0.02;

  double share_, reach_;
  double evidence_ = 0, lasting_ = 1;
};

}  // namespace bamcafe
