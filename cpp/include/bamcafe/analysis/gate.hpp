// Leaves out the values that the forecast cannot explain.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>
#include <vector>

#include "bamcafe/analysis/observer.hpp"

namespace bamcafe {

class Gate {
 public:
  /// A column's innovation may reach factor * (its expected size + slack).
  struct Limit {
    double factor, slack;
  };

  /// With no `limits`, it lets everything pass. The columns of a scattered record are not series, so they `share` a
  /// run.
  Gate(std::vector<Limit> limits, bool share)
      : limits_(std::move(limits)),
        share_(share && !limits_.empty()),
        runs_(share_ ? 1 : limits_.size()),
        values_(limits_.size()),
        skipped_(limits_.size()) {}

  /// By column, how many values in a row were past the limit; or how many rows in a row were mostly so. It is all that
  /// the gate remembers.
  std::vector<double>& runs() { return runs_; }
  [[nodiscard]] bool skipped(Index column) const { return !limits_.empty() && skipped_[column]; }

  /// After `row` was compared with the forecast: its values with gaps for the outliers, or null if it has none.
  const double* filter(const ObservedRow& row) {
    Index excess = 0, seen = 0;  // of wild values over the others
    for (Index column = 0; column < length(limits_); ++column) {
      const auto [factor, slack] = limits_[column];
      const bool wild = std::abs(row.innovation[column]) > factor * (row.innovation_std[column] + slack);
      skipped_[column] = wild;
      if (std::isnan(row.values[column])) continue;
      ++seen;
      excess += wild ? 1 : -1;
      if (!share_) runs_[column] = wild ? runs_[column] + 1 : 0;
    }
    if (share_ && seen > 0) runs_[0] = excess > 0 ? runs_[0] + 1 : 0;
    for (Index column = 0; column < length(limits_); ++column) {
      skipped_[column] = skipped_[column] && runs_[share_ ? 0 : column] <= kLongestRun;
      values_[column] = skipped_[column] ? std::numeric_limits<double>::quiet_NaN() : row.values[column];
    }
    return std::find(skipped_.begin(), skipped_.end(), true) == skipped_.end() ? nullptr : values_.data();
  }

 private:
  static constexpr double kLongestRun = 3;  // a longer one is a change in the system, which the filter must follow

  std::vector<Limit> limits_;
  bool share_;
  std::vector<double> runs_, values_;
  std::vector<bool> skipped_;
};

}  // namespace bamcafe
