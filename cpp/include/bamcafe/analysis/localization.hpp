// Which observations reach which variables, and how strongly.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>
#include <vector>

#include "bamcafe/analysis/observer.hpp"

namespace bamcafe {

using Places = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;  // (place, axis)

/// Gaspari and Cohn (1999), eq. 4.10, at `r` half-widths.
inline double gaspari_cohn(double r) {
  if (r <= 1) return 1 + r * r * (-5.0 / 3 + r * (5.0 / 8 + r * (0.5 - r / 4)));
  const double square = (2 - r) * (2 - r);
  return r >= 2 ? 0 : square * square * (r * r + 2 * r - 0.5) / (12 * r);
}

/// Each domain is analysed alone, with the error variance of each observation divided by its taper. A domain is a box,
/// which may be one point, and distances are to its nearest edge. With no domains, the analysis is global.
struct Domains {
  std::vector<std::vector<Index>> variables;
  Places centres, half_widths;
  Eigen::VectorXd period;  // by axis, 0 where it does not wrap; places lie within it
  double radius = 0;
  bool is_boxcar = false;
};

/// Where the columns are. One that sums several variables has several places, of which the nearest counts.
struct Anchors {
  std::vector<Index> columns;
  Places places;
  std::vector<Index> order;  // each column once, with neighbours together
};

/// Anchors are sorted into buckets over the first two axes, so a domain looks only at those around it.
class Localization {
 public:
  using Near = std::vector<Sparse::Entry>;  // columns, each with the root of its taper

  Localization() = default;
  /// With no `anchors`, each row of the record brings its own.
  Localization(Domains domains, Anchors anchors)
      : domains_(std::move(domains)), anchors_(std::move(anchors)), moves_(anchors_.columns.empty()) {
    if (moves_) return;
    sort_into_buckets();
    std::vector<Near> found(size());
    for (Index domain = 0, pairs = 0; domain < size(); ++domain) {
      pairs += length(near(domain, found[domain]));
      if (pairs > kMostKept) return;
    }
    kept_ = std::move(found);
  }

  [[nodiscard]] Index size() const { return length(domains_.variables); }
  [[nodiscard]] const std::vector<Index>& variables(Index domain) const { return domains_.variables[domain]; }
  [[nodiscard]] const std::vector<Index>& order() const { return moves_ ? sorted_columns_ : anchors_.order; }

  /// Before each analysis.
  void follow(const Observer& observer) {
    if (!moves_) return;
    anchors_.columns = observer.present();
    anchors_.places =
        Eigen::Map<const Places>(observer.places().data(), observer.count(), 2).rightCols(domains_.period.size());
    sort_into_buckets();
  }

  /// The result is `scratch`, unless it was kept from the start.
  const Near& near(Index domain, Near& scratch) const {
    if (!kept_.empty()) return kept_[domain];
    scratch.clear();
    const auto [first_y, last_y] = buckets_in_reach(domain, 0);
    const auto [first_x, last_x] = buckets_in_reach(domain, 1);
    for (Index y = first_y; y <= last_y; ++y) {
      for (Index x = first_x; x <= last_x; ++x) {
        const Index bucket = y % axes_[0].count * axes_[1].count + x % axes_[1].count;
        for (Index i = starts_[bucket]; i < starts_[bucket + 1]; ++i)
          if (const double value = taper(domain, i); value > 0)
            scratch.push_back({sorted_columns_[i], std::sqrt(value)});
      }
    }
    if (moves_) return scratch;
    std::sort(scratch.begin(), scratch.end(), [](const auto& a, const auto& b) {
      return a.index != b.index ? a.index < b.index : a.weight > b.weight;
    });
    const auto same = [](const auto& a, const auto& b) { return a.index == b.index; };
    scratch.erase(std::unique(scratch.begin(), scratch.end(), same), scratch.end());
    return scratch;
  }

 private:
  static constexpr Index kMostKept = Index{1} << 22;  // pairs of a domain and a column

  struct Axis {
    double low = 0, width = 1;
    Index count = 1;

    [[nodiscard]] Index bucket(double place) const {
      return Index(std::clamp((place - low) / width, 0.0, double(count - 1)));
    }
  };

  [[nodiscard]] double reach() const { return domains_.radius * (domains_.is_boxcar ? 1 + 1e-12 : 2); }

  void sort_into_buckets() {
    const Places& places = anchors_.places;
    const Index count = places.rows(), axes = std::min<Index>(places.cols(), 2);
    for (Index axis = 0; axis < axes && count > 0; ++axis) {
      const double period = domains_.period[axis], low = period > 0 ? 0 : places.col(axis).minCoeff();
      const double span = period > 0 ? period : places.col(axis).maxCoeff() - low;
      const double most = axes == 1 ? double(count) : std::ceil(std::sqrt(double(count)));
      const double buckets = std::clamp(std::floor(2 * span / reach()), 1.0, most);
      axes_[axis] = {low, span > 0 ? span / buckets : 1, Index(buckets)};
    }
    const auto bucket_of = [&](Index i) {
      return axes_[0].bucket(places(i, 0)) * axes_[1].count + (axes > 1 ? axes_[1].bucket(places(i, 1)) : 0);
    };
    starts_.assign(axes_[0].count * axes_[1].count + 2, 0);
    for (Index i = 0; i < count; ++i) ++starts_[bucket_of(i) + 2];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    sorted_columns_.resize(count);
    sorted_places_.resize(count, places.cols());
    for (Index i = 0; i < count; ++i) {
      const Index at = starts_[bucket_of(i) + 1]++;
      sorted_columns_[at] = anchors_.columns[i];
      sorted_places_.row(at) = places.row(i);
    }
  }

  /// The first and the last. On an axis that wraps, they may be a lap or two ahead.
  [[nodiscard]] std::pair<Index, Index> buckets_in_reach(Index domain, Index axis) const {
    const Axis& along = axes_[axis];
    if (along.count == 1) return {0, 0};
    const double centre = domains_.centres(domain, axis);
    const double far = domains_.half_widths(domain, axis) + reach() + 1e-6 * along.width;
    if (domains_.period[axis] == 0) return {along.bucket(centre - far), along.bucket(centre + far)};
    if (2 * far + along.width >= domains_.period[axis]) return {0, along.count - 1};
    const auto bucket = [&](double place) { return Index(std::floor(place / along.width)) + along.count; };
    return {bucket(centre - far), std::min(bucket(centre + far), bucket(centre - far) + along.count - 1)};
  }

  [[nodiscard]] double taper(Index domain, Index anchor) const {
    double square = 0;
    for (Index axis = 0; axis < sorted_places_.cols(); ++axis) {
      double apart = std::abs(sorted_places_(anchor, axis) - domains_.centres(domain, axis));
      if (domains_.period[axis] > 0) apart = std::min(apart, domains_.period[axis] - apart);
      apart = std::max(apart - domains_.half_widths(domain, axis), 0.0);
      square += apart * apart;
    }
    const double distance = std::sqrt(square);
    return distance > reach() ? 0 : domains_.is_boxcar ? 1 : gaspari_cohn(distance / domains_.radius);
  }

  Domains domains_;
  Anchors anchors_;
  bool moves_ = false;
  std::array<Axis, 2> axes_;
  std::vector<Index> starts_, sorted_columns_;  // of each bucket's anchors; of the anchors, bucket by bucket
  Places sorted_places_;
  std::vector<Near> kept_;
};

}  // namespace bamcafe
