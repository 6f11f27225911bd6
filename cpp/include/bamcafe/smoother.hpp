// The fixed-lag ensemble Kalman smoother: forecast, analyse, record.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <memory>
#include <optional>
#include <stdexcept>
#include <utility>
#include <vector>

#include "bamcafe/analysis/analysis.hpp"
#include "bamcafe/integrator.hpp"

namespace bamcafe {

struct SmootherSettings {
  Index variables = 0, members = 0, lag = 0, trajectories = 0;
  std::vector<Index> kept;  // the variables that are recorded, and so the only ones that need a past
  Method method = Method::kSquareRoot;
  Scheme scheme = Scheme::kEuler;
  double inflation = 1;
  std::uint64_t seed = 0;
  std::uint32_t model_purpose = 0, perturbation_purpose = 0;
  int threads = 1;
};

/// Where the description of the ensemble at one time goes.
template <class T>
struct Summary {
  T* samples;  // (trajectory, kept variable)
  T* mean;     // (kept variable)
  T* std;      // (kept variable)
};

/// Its whole memory is the ensemble, the lag window and the number of cycles done: random numbers are keyed by cycle.
template <class T>
class Smoother {
 public:
  /// With no `equation`, the caller moves the state between cycles.
  Smoother(std::shared_ptr<const Equation> equation, SmootherSettings settings, Observer observer,
           Localization localization)
      : equation_(std::move(equation)),
        settings_(std::move(settings)),
        observer_(std::move(observer)),
        analysis_(std::move(localization), settings_.method, settings_.variables, settings_.threads),
        state_(settings_.variables, settings_.members),
        window_((settings_.lag + 1) * length(settings_.kept), settings_.members),
        place_(settings_.variables, -1) {
    for (Index i = 0; i < length(settings_.kept); ++i) place_[settings_.kept[i]] = i;
    if (equation_) integrator_.emplace(*equation_, settings_.scheme, settings_.members, settings_.threads);
  }

  [[nodiscard]] const SmootherSettings& settings() const { return settings_; }
  [[nodiscard]] Index columns() const { return observer_.columns(); }
  [[nodiscard]] Index cycles() const { return cycles_; }
  void set_cycles(Index cycles) { cycles_ = cycles; }
  /// (variable, member)
  Matrix<T>& state() { return state_; }
  /// The members of kept variable `i` after cycle number `cycle`, which is one of the last lag + 1.
  T* past(Index cycle, Index i) {
    if (analysis_.behind()) {
      Team team(settings_.threads);
      analysis_.catch_up(team);
    }
    return slot(cycle, i);
  }

  /// Moves along `leg` and assimilates `row`. Describes this time in `filtered`, and the time `lag` cycles ago, if
  /// there was one, in `smoothed`. Returns the row's log-likelihood.
  double cycle(const Leg& leg, const ObservedRow& row, const Summary<T>& filtered, const Summary<T>& smoothed,
               Team& team) {
    if (integrator_ && leg.steps > 0) forecast(leg, team);
    double log_likelihood = 0;
    try {
      observer_.observe(state_, row, team);
      if (observer_.count() > 0) {
        log_likelihood = analyse(team);
      } else {
        analysis_.catch_up(team);
      }
      record(filtered, smoothed, team);
    } catch (const std::overflow_error&) {
      throw largest_value(leg.start + double(leg.steps) * leg.dt);
    }
    ++cycles_;
    return log_likelihood;
  }

  /// Describes the ensemble at `cycle` as it stands now, although later rows may still change it.
  void describe(Index cycle, const Summary<T>& out) {
    for (Index i = 0; i < length(settings_.kept); ++i) summarise(past(cycle, i), i, out);
  }

 private:
  static constexpr Index kVariablesInTask = 4;

  T* slot(Index cycle, Index i) { return window_[i * (settings_.lag + 1) + cycle % (settings_.lag + 1)]; }

  [[nodiscard]] StreamKey key(std::uint32_t purpose) const {
    return {settings_.seed, purpose, static_cast<std::uint64_t>(cycles_)};
  }

  /// Writes to a second matrix, because a block that diverges is run again from the first.
  void forecast(const Leg& leg, Team& team) {
    moved_.reshape(state_.rows(), state_.columns());
    const auto load = [&](Stepper<T>& stepper, Block block) {
      for (Index variable = 0; variable < state_.rows(); ++variable) {
        T* row = stepper.row(variable);
        copy(state_[variable] + block.first, block.count, row);
        if (block.count < stepper.width()) std::fill(row + block.count, row + stepper.width(), row[0]);
      }
    };
    const auto save = [&](Stepper<T>& stepper, Block block, Index /*leg*/) {
      for (Index variable = 0; variable < state_.rows(); ++variable)
        copy(stepper.row(variable), block.count, moved_[variable] + block.first);
    };
    if (integrator_) integrator_->run(&leg, 1, key(settings_.model_purpose), 0, team, load, save);
    std::swap(state_, moved_);
  }

  static void copy(const T* from, Index count, T* to) {
    if (count == kLanes<T>) {
      store(to, load(from));  // the usual block, which is too short to be worth a call
    } else {
      std::copy_n(from, count, to);
    }
  }

  double analyse(Team& team) {
    if (settings_.method == Method::kPerturbed) observer_.perturb(key(settings_.perturbation_purpose));
    const Index depth = std::min(settings_.lag, cycles_), slots = settings_.lag + 1;
    const Index oldest = (cycles_ - depth) % slots;
    // The oldest time and the present come last, because `record` needs them in this cycle.
    const auto rows_of = [&](Index variable, std::vector<T*>& rows) {
      if (place_[variable] >= 0) {
        rows.resize(rows.size() + depth);
        T** out = rows.data() + length(rows);
        T* ring = window_[place_[variable] * slots];
        for (Index at = oldest, stride = window_.stride(); at < oldest + depth; ++at)
          *--out = ring + stride * (at < slots ? at : at - slots);
      }
      rows.push_back(state_[variable]);
    };
    return analysis_.update(observer_, state_.rows() + depth * length(settings_.kept), rows_of, team);
  }

  void record(const Summary<T>& filtered, const Summary<T>& smoothed, Team& team) {
    const Index variables = state_.rows(), members = state_.columns();
    const bool inflate = observer_.count() > 0 && settings_.inflation != 1;
    const Index each_kept = members + 8 * settings_.trajectories + 400, each_inflated = inflate ? members + 100 : 0;
    const auto work = double(each_kept * length(settings_.kept) + each_inflated * variables);
    team.for_each(divide_up(variables, kVariablesInTask), work, [&](Index task, int /*thread*/) {
      const Index last = std::min(variables, (task + 1) * kVariablesInTask);
      for (Index variable = task * kVariablesInTask; variable < last; ++variable) {
        T* row = state_[variable];
        if (inflate) {
          const T mean = T(moments(row, members).mean), by = T(settings_.inflation - 1);
          for (Index k = 0; k < members; k += kLanes<T>) store(row + k, load(row + k) + by * (load(row + k) - mean));
          std::fill(row + members, row + state_.stride(), T(0));
        }
        const Index i = place_[variable];
        if (i < 0) continue;
        std::copy_n(row, members, slot(cycles_, i));
        summarise(row, i, filtered);
        if (cycles_ >= settings_.lag) summarise(slot(cycles_ - settings_.lag, i), i, smoothed);
      }
    });
  }

  void summarise(T* values, Index i, const Summary<T>& out) const {
    const auto [mean, variance] = moments(values, settings_.members);
    out.mean[i] = T(mean);
    out.std[i] = T(std::sqrt(variance));
    if (!std::isfinite(out.std[i])) throw std::overflow_error("The ensemble's spread is not finite.");
    const Index stride = length(settings_.kept);
    for (Index k = 0; k < settings_.trajectories; ++k) out.samples[k * stride + i] = values[k];
  }

  [[nodiscard]] Divergence largest_value(double time) const {
    Divergence found(time, 0, 0);
    for (Index variable = 0; variable < state_.rows(); ++variable) {
      for (Index member = 0; member < state_.columns(); ++member) {
        if (!std::isfinite(state_[variable][member])) return {time, member, variable};
        if (std::abs(state_[variable][member]) > std::abs(state_[found.variable][found.member]))
          found = {time, member, variable};
      }
    }
    return found;
  }

  std::shared_ptr<const Equation> equation_;
  SmootherSettings settings_;
  Observer observer_;
  Analysis<T> analysis_;
  std::optional<Integrator<T>> integrator_;
  Matrix<T> state_, moved_;
  Matrix<T> window_;          // a ring buffer, [kept variable][cycle modulo lag + 1]
  std::vector<Index> place_;  // each variable's number among the kept, or -1
  Index cycles_ = 0;
};

}  // namespace bamcafe
