// One time step of one block of members.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include "bamcafe/equation.hpp"
#include "bamcafe/lanes.hpp"
#include "bamcafe/noise.hpp"

namespace bamcafe {

enum class Scheme : std::uint8_t { kEuler, kRungeKutta4 };

enum class Increments : std::uint8_t { kGaussian, kMatched };

struct Stepping {
  Scheme scheme = Scheme::kEuler;
  Increments increments = Increments::kGaussian;
};

/// The purpose of a stream whose increments are all zero.
inline constexpr std::uint32_t kSilence = 255;

/// Holds a block's state, which stays in the cache for a whole run.
template <class T>
class Stepper {
 public:
  Stepper(const Equation& equation, Stepping stepping, Index groups)
      : equation_(equation),
        rules_(equation.rules()),
        evaluator_(equation.evaluator<T>(groups)),
        scheme_(stepping.scheme),
        groups_(groups),
        noise_(width()),
        x_(equation.variables() * groups),
        dx_(x_.size()) {
    const auto varies = [](const NoiseRun& run) { return std::isnan(run.amplitude); };
    if (!rules_.sources.empty() || std::any_of(equation.noise().begin(), equation.noise().end(), varies))
      amplitude_.resize(equation.amplitudes() * groups);
    if (stepping.increments == Increments::kMatched) {
      Index draws = length(rules_.sources);
      for (const NoiseRun& run : equation.noise()) draws += run.amplitude == 0 ? 0 : run.count;
      if (draws > 0) matched_ = std::make_unique<MatchedStream<T>>(width(), draws);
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
    if (matched_) {
      matched_->seed(key, first_member);
    } else if (equation_.has_noise()) {
      noise_.seed(key, first_member);
    }
  }

  void restart_totals() {
    for (const Index total : rules_.totals) std::fill_n(row(total), width(), T(0));
  }

  void step(double time, double dt, const double* inputs = nullptr) {
    if (inputs != nullptr) evaluator_->know(inputs, time + 0.999 * dt);
    if (matched_) matched_->begin_step();
    const Increment<T> increment{equation_.noise(),         groups_,          noise_, matched_.get(), T(dt),
                                 loudness_ * std::sqrt(dt), amplitude_.data()};
    if (const auto* moved =
            scheme_ == Scheme::kEuler ? evaluator_->advance(x_.data(), dx_.data(), time, increment) : nullptr) {
      if (moved != x_.data()) x_.swap(dx_);
      return clip(x_);
    }
    evaluator_->evaluate(x_.data(), time, dx_.data(), amplitude_.empty() ? nullptr : amplitude_.data());
    if (scheme_ == Scheme::kRungeKutta4) average_slopes(time, dt);
    increment.template in_parts<true>(0, length(x_), [x = x_.data(), dx = dx_.data()](Index i, Index last, auto moved) {
#pragma GCC unroll 4
      for (; i < last; ++i) x[i] = moved(i, x[i], dx[i]);
    });
    for (const NoiseSource& source : rules_.sources) add_noise(source, increment);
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
  static void add_scaled(Lanes<T>* out, const Lanes<T>* x, const Lanes<T>* y, T scale, Index size) {
#pragma GCC unroll 4
    for (Index i = 0; i < size; ++i) out[i] = x[i] + scale * y[i];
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
    for (const Bound& bound : rules_.bounds)
      if (bound.row < equation_.variables()) bound.clip(reinterpret_cast<T*>(x.data() + bound.row * groups_), width());
  }

  /// Turns `dx_` from the slope k1 into (k1 + 2 k2 + 2 k3 + k4) / 6.
  void average_slopes(double time, double dt) {
    const Index size = length(x_);
    const auto add_slope = [&](const Buffer<Lanes<T>>& along, double share, T weight) {
      add_scaled(stage_.data(), x_.data(), along.data(), T(share * dt), size);
      clip(stage_);
      evaluator_->evaluate(stage_.data(), time + share * dt, slope_.data(), nullptr);
      add_scaled(dx_.data(), dx_.data(), slope_.data(), weight, size);
    };
    add_slope(dx_, 0.5, 2);
    add_slope(slope_, 0.5, 2);
    add_slope(slope_, 1, 1);
    for (Lanes<T>& slope : dx_) slope *= T(1) / 6;
  }

  const Equation& equation_;
  const Rules& rules_;
  std::unique_ptr<Evaluator<T>> evaluator_;
  Scheme scheme_;
  Index groups_;
  double loudness_ = 1;
  NormalStream noise_;
  std::unique_ptr<MatchedStream<T>> matched_;
  Buffer<Lanes<T>> x_, dx_, amplitude_, stage_, slope_;  // [variable][group]
};

}  // namespace bamcafe
