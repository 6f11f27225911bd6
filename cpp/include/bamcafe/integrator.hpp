// Runs an ensemble through time, a block of members to a thread.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <limits>
#include <mutex>
#include <optional>
#include <tuple>

#include "bamcafe/equation.hpp"
#include "bamcafe/stepper.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

/// Equal steps, during which the inputs hold still. One or more legs lead from one output time to the next.
struct Leg {
  double start, dt;
  std::int64_t steps;
  bool restarts = false;  // the totals, before its first step
  bool saved = true;
  const double* inputs = nullptr;

  [[nodiscard]] double end() const { return start + double(steps) * dt; }
};

/// Where an ensemble first left the finite numbers.
struct Divergence : std::exception {
  Divergence(double when, Index who, Index what) : time(when), member(who), variable(what) {}
  double time;
  Index member, variable;
};

/// The members from `first` up to `first + count`.
struct Block {
  Index first, count;
  int thread;
};

template <class T>
class Integrator {
 public:
  Integrator(const Equation& equation, Stepping stepping, Index members, int threads)
      : equation_(equation), stepping_(stepping), members_(members), steppers_(threads) {
    // Equal blocks, as near the preferred size as a whole number of them for each thread allows.
    const Index registers = divide_up(members, kLanes<T>);
    groups_ = divide_up(registers, round_up(divide_up(registers, equation.preferred_groups()), threads));
  }

  [[nodiscard]] Index groups() const { return groups_; }

  /// For each block, calls load(stepper, block) to fill the state, and save(stepper, block, leg) after each saved leg.
  /// Member k draws the noise of `first_member + k`. Throws the earliest Divergence, whatever the number of threads.
  template <class Load, class Save>
  void run(const Leg* legs, Index leg_count, const StreamKey& key, Index first_member, Team& team, const Load& load,
           const Save& save) {
    const Index width = groups_ * kLanes<T>, blocks = divide_up(members_, width);
    double steps = 0;
    for (Index leg = 0; leg < leg_count; ++leg) steps += double(legs[leg].steps);
    const Index between_checks = std::clamp<Index>(kValuesBetweenChecks / (equation_.variables() * width), 8, 4096);
    std::optional<Divergence> earliest;
    std::mutex guard;
    std::atomic<double> horizon{std::numeric_limits<double>::infinity()};

    const double work =
        (stepping_.scheme == Scheme::kEuler ? 4 : 12) * steps * double(members_ * equation_.variables());
    // With few members, the blocks take turns, and the threads share each step of a large grid.
    const bool splits = blocks < team.threads() && divide_up(equation_.sizes().rows, rows_in_band(equation_)) > blocks;
    const auto take = [&](Index index, int thread) {
      Stepper<T>& stepper = steppers_.get(thread, equation_, stepping_, groups_);
      const Block block{index * width, std::min(width, members_ - index * width), thread};
      const auto travel = [&](Index interval) -> std::optional<Divergence> {
        load(stepper, block);
        stepper.seed(key, first_member + block.first);
        Index done = 0, next_check = interval;
        for (Index number = 0; number < leg_count; ++number) {
          const Leg leg = legs[number];
          if (leg.restarts) stepper.restart_totals();
          for (std::int64_t step = 0; step < leg.steps; ++step) {
            stepper.step(leg.start + double(step) * leg.dt, leg.dt, leg.inputs, splits ? &team : nullptr);
            if (++done < next_check && double(done) < steps) continue;
            next_check += interval;
            const double time = leg.start + double(step + 1) * leg.dt;
            if (const auto where = stepper.find_non_finite(block.count))
              return Divergence(time, first_member + block.first + where->first, where->second);
            if (double(done) == steps) break;
            if (thread == 0)
              team.set_progress(progress(index, blocks, splits ? 1 : team.threads(), double(done) / steps));
            if (team.stopping(thread) || time > horizon.load(std::memory_order_relaxed)) return std::nullopt;
          }
          if (leg.saved) save(stepper, block, number);
        }
        return std::nullopt;
      };
      if (thread == 0) team.set_progress(progress(index, blocks, splits ? 1 : team.threads(), 0));
      // A value that is not finite stays so. Checks are therefore rare, and a block that fails one is run again
      // with a check at every step.
      if (!travel(between_checks)) return;
      if (const auto found = travel(1)) {
        const std::scoped_lock lock(guard);
        if (!earliest || std::tie(found->time, found->member) < std::tie(earliest->time, earliest->member)) {
          earliest = found;
          horizon = found->time;
        }
      }
    };
    if (splits) {
      for (Index index = 0; index < blocks; ++index) take(index, 0);
      team.rethrow();
    } else {
      team.for_each(blocks, work, take);
    }
    if (earliest) throw Divergence(*earliest);
  }

 private:
  static constexpr Index kValuesBetweenChecks = Index{1} << 20;

  /// Of the first thread, whose share of the blocks comes first. The others are assumed to keep pace.
  static double progress(Index block, Index blocks, Index threads, double share_of_block) {
    return std::min(1.0, (double(block) + share_of_block) / double(divide_up(blocks, threads)));
  }

  const Equation& equation_;
  Stepping stepping_;
  Index members_;
  Index groups_ = 1;
  PerThread<Stepper<T>> steppers_;
};

}  // namespace bamcafe
