// One time step of one block of members.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/lanes.hpp"
#include "bamcafe/noise.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

enum class Scheme : std::uint8_t { kEuler, kRungeKutta4 };

enum class Increments : std::uint8_t { kGaussian, kMatched };

struct Stepping {
  Scheme scheme = Scheme::kEuler;
  Increments increments = Increments::kGaussian;
};

/// The purpose of a stream whose increments are all zero.
inline constexpr std::uint32_t kSilence = 255;

/// A large grid is cut into bands of this many rows, which threads can share. It depends on the grid alone, since each
/// band has its own noise.
inline Index rows_in_band(const Equation& equation) {
  const auto& sizes = equation.sizes();
  return std::min(std::max<Index>(1024 * sizes.fields * sizes.rows / equation.variables(), 8), sizes.rows);
}

/// Holds a block's state, which stays in the cache for a whole run unless it is a large grid.
template <class T>
class Stepper {
 public:
  Stepper(const Equation& equation, Stepping stepping, Index groups)
      : equation_(equation),
        rules_(equation.rules()),
        scheme_(stepping.scheme),
        groups_(groups),
        fields_(equation.sizes().fields),
        rows_(equation.sizes().rows),
        row_size_(equation.variables() / (fields_ * rows_) * groups),
        x_(equation.variables() * groups),
        dx_(x_.size()) {
    const auto varies = [](const NoiseRun& run) { return std::isnan(run.amplitude); };
    if (!rules_.sources.empty() || std::any_of(equation.noise().begin(), equation.noise().end(), varies))
      amplitude_.resize(equation.amplitudes() * groups);
    Index draws = length(rules_.sources);
    for (const NoiseRun& run : equation.noise()) draws += run.amplitude == 0 ? 0 : run.count;
    for (Index first = 0, each = rows_in_band(equation); first < rows_; first += each) {
      Band& band = bands_.emplace_back(Band{{first, std::min(first + each, rows_)}, NormalStream(width()), nullptr});
      if (stepping.increments == Increments::kMatched && draws > 0)
        band.matched = std::make_unique<MatchedStream<T>>(width(), draws / rows_ * (band.rows.last - first));
    }
    evaluators_.resize(bands_.size());
    evaluators_[0] = equation.evaluator<T>(groups);
    for (const Bound& bound : rules_.bounds) {
      if (bound.row >= equation.variables()) continue;
      const auto continues = [&](const Bounds& run) {
        return run.first.row + run.count == bound.row && run.first.low == bound.low && run.first.high == bound.high;
      };
      if (bounds_.empty() || !continues(bounds_.back())) bounds_.push_back({bound, 0});
      ++bounds_.back().count;
    }
    if (scheme_ == Scheme::kRungeKutta4) {
      stage_.resize(x_.size());
      slope_.resize(x_.size());
    }
  }

  /// The number of members in a block.
  [[nodiscard]] Index width() const { return groups_ * kLanes<T>; }
  /// The block's values of one variable.
  T* row(Index variable) { return reinterpret_cast<T*>(x_.data() + variable * groups_); }

  void seed(const StreamKey& key, Index first_member) {
    loudness_ = key.purpose == kSilence ? 0 : 1;
    for (Index number = 0; number < length(bands_); ++number) {
      if (Band& band = bands_[number]; band.matched) {
        band.matched->seed(key, first_member, number);
      } else if (equation_.has_noise()) {
        band.noise.seed(key, first_member, number);
      }
    }
  }

  void restart_totals() {
    for (const Index total : rules_.totals) std::fill_n(row(total), width(), T(0));
  }

  /// With a `team`, its threads share the bands.
  void step(double time, double dt, const double* inputs = nullptr, Team* team = nullptr) {
    const double root_dt = loudness_ * std::sqrt(dt);
    const auto increment_of = [&](Band& band) {
      return Increment<T>{equation_.noise(), groups_,          band.noise, band.matched.get(), T(dt),
                          root_dt,           amplitude_.data()};
    };
    const Lanes<T>* moved = nullptr;
    over_bands(team, [&](Evaluator<T>& evaluator, Band& band) {
      if (inputs != nullptr) evaluator.know(inputs, time + 0.999 * dt);
      if (band.matched) band.matched->begin_step();
      const auto* result =
          scheme_ == Scheme::kEuler ? evaluator.advance(x_.data(), dx_.data(), time, increment_of(band)) : nullptr;
      if (result == nullptr)
        evaluator.evaluate(x_.data(), time, dx_.data(), amplitude_.empty() ? nullptr : amplitude_.data());
      if (band.rows.first == 0) moved = result;
    });
    if (moved == nullptr) {
      if (scheme_ == Scheme::kRungeKutta4) average_slopes(time, dt, team);
      over_bands(team, [&](Evaluator<T>& /*evaluator*/, Band& band) { add_increments(band.rows, increment_of(band)); });
    } else if (moved != x_.data()) {
      x_.swap(dx_);
    }
    clip(x_);
  }

  /// The first (member, variable) that is not finite, among the block's first `members`.
  std::optional<std::pair<Index, Index>> find_non_finite(Index members) {
    Lanes<T> probe{};
    for (const Lanes<T>& x : x_) probe += x * T(0);  // zero, unless x is infinite or NaN
    bool finite = true;
    for (Index lane = 0; lane < kLanes<T>; ++lane) finite = finite && probe[lane] == 0;
    for (Index member = 0; member < members && !finite; ++member)
      for (Index variable = 0; variable < equation_.variables(); ++variable)
        if (!std::isfinite(row(variable)[member])) return std::pair{member, variable};
    return std::nullopt;
  }

 private:
  struct Band {
    RowRange rows;
    NormalStream noise;
    std::unique_ptr<MatchedStream<T>> matched;
  };
  struct Bounds {
    Bound first;
    Index count;  // of variables in a row that have it
  };

  /// Calls action(evaluator, band). A thread takes neighbouring bands, which share rows of intermediate fields.
  template <class Action>
  void over_bands(Team* team, const Action& action) {
    const Index bands = length(bands_), parts = team == nullptr ? 1 : std::min<Index>(bands, team->threads());
    const auto take = [&](Index part, int /*thread*/) {
      auto& evaluator = evaluators_[part];
      if (!evaluator) evaluator = equation_.evaluator<T>(groups_);
      for (Index first = part * bands / parts, number = first; number < (part + 1) * bands / parts; ++number) {
        evaluator->choose(bands_[number].rows, number > first);
        action(*evaluator, bands_[number]);
      }
    };
    if (bands == 1) return action(*evaluators_[0], bands_[0]);
    if (team == nullptr) return take(0, 0);
    team->for_each(parts, 4 * double(length(x_) * kLanes<T>), take);
  }

  /// Calls change(i) for each register of the state.
  template <class Change>
  void over_registers(Team* team, const Change& change) {
    over_bands(team, [&](Evaluator<T>& /*evaluator*/, const Band& band) {
      for (Index field = 0; field < fields_; ++field) {
        const Change own = change;  // its pointers and factors then stay in registers
        const Index last = (field * rows_ + band.rows.last) * row_size_;
#pragma GCC unroll 4
        for (Index i = (field * rows_ + band.rows.first) * row_size_; i < last; ++i) own(i);
      }
    });
  }

  /// The draws are in the order [row][field, and then source][site].
  void add_increments(RowRange rows, const Increment<T>& increment) {
    const Index sources = length(rules_.sources) / rows_;
    for (Index y = rows.first; y < rows.last; ++y) {
      for (Index field = 0; field < fields_; ++field) {
        const Index first = (field * rows_ + y) * row_size_;
        increment.template in_parts<true>(first, first + row_size_,
                                          [x = x_.data(), dx = dx_.data()](Index i, Index last, auto moved) {
#pragma GCC unroll 4
                                            for (; i < last; ++i) x[i] = moved(i, x[i], dx[i]);
                                          });
      }
      for (Index i = y * sources; i < (y + 1) * sources; ++i) add_noise(rules_.sources[i], increment);
    }
  }

  void add_noise(const NoiseSource& source, const Increment<T>& increment) {
    increment.draw_next(groups_, [&, root_dt = T(increment.root_dt)](Index count, auto draw) {
      for (const auto& [variable, amplitude] : source.terms) {
        Lanes<T>* x = x_.data() + variable * groups_;
        const Lanes<T>* size = amplitude_.data() + amplitude * groups_;
        for (Index i = 0; i < count; ++i) x[i] += root_dt * size[i] * draw(i);
      }
    });
  }

  void clip(Buffer<Lanes<T>>& x) const {
    for (const auto& [bound, count] : bounds_)
      bound.clip(reinterpret_cast<T*>(x.data() + bound.row * groups_), count * width());
  }

  /// Turns `dx_` from the slope k1 into (k1 + 2 k2 + 2 k3 + k4) / 6.
  void average_slopes(double time, double dt, Team* team) {
    Lanes<T>*x = x_.data(), *dx = dx_.data(), *stage = stage_.data(), *slope = slope_.data();
    const auto find_slope = [&](double share) {
      clip(stage_);
      over_bands(team, [&](Evaluator<T>& evaluator, Band& /*band*/) {
        evaluator.evaluate(stage, time + share * dt, slope, nullptr);
      });
    };
    over_registers(team, [=, h = T(0.5 * dt)](Index i) { stage[i] = x[i] + h * dx[i]; });
    for (const double next : {0.5, 1.0}) {
      find_slope(0.5);
      over_registers(team, [=, h = T(next * dt)](Index i) {
        const Lanes<T> k = slope[i];
        dx[i] += 2 * k;
        stage[i] = x[i] + h * k;
      });
    }
    find_slope(1);
    over_registers(team, [=](Index i) { dx[i] = (dx[i] + slope[i]) * (T(1) / 6); });
  }

  const Equation& equation_;
  const Rules& rules_;
  Scheme scheme_;
  Index groups_, fields_, rows_;
  Index row_size_;  // in registers
  double loudness_ = 1;
  std::vector<Band> bands_;
  std::vector<std::unique_ptr<Evaluator<T>>> evaluators_;  // one for each thread that takes bands
  std::vector<Bounds> bounds_;
  Buffer<Lanes<T>> x_, dx_, amplitude_, stage_, slope_;  // [variable][group]
};

}  // namespace bamcafe
