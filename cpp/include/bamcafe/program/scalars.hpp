// The values of a program that are the same for all members and sites.
#pragma once

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include "bamcafe/program/operations.hpp"
#include "bamcafe/program/program.hpp"

namespace bamcafe {

/// Each fills a register. Functions of time alone are found in double precision: a float cannot count the hours since
/// 1970.
template <class T>
class Scalars {
 public:
  explicit Scalars(const Program& program)
      : program_(program),
        exact_(program.scalars.size()),
        rounded_(exact_.size()),
        remembered_(kRemembered * program.of_time.size()) {
    for (Index number = 0; number < length(exact_); ++number) set(number, program.scalars[number]);
    for (const Instruction& instruction : program.of_time) operations_.push_back(operation<double>(instruction));
  }

  Lanes<T>* data() { return rounded_.data(); }

  void know(const double* inputs, double latest) {
    latest_ = latest;
    for (Index i = 1; i < length(program_.known); ++i) {
      if (exact_[program_.known[i]][0] == inputs[i - 1]) continue;
      set(program_.known[i], inputs[i - 1]);
      ++revision_;
    }
  }

  void set_time(double time) {
    set(0, time);
    if (!program_.known.empty()) set(program_.known[0], std::min(time, latest_));
    if (operations_.empty()) return;
    // In a smoother's cycle, block after block passes through the same few times.
    const Moment now{time, std::min(time, latest_), revision_};
    place_ = std::exchange(last_time_, time) > time ? 0 : std::min(place_ + 1, kRemembered - 1);
    T* results = remembered_.data() + place_ * length(operations_);
    if (std::exchange(moments_[place_], now) != now) compute(results);
    for (const Instruction& instruction : program_.of_time) rounded_[instruction.result.index] = broadcast(*results++);
  }

 private:
  using Moment = std::array<double, 3>;  // the time, the calendar's time, and the revision of the inputs
  static constexpr Index kRemembered = 32;

  void compute(T* results) {
    for (Index i = 0; i < length(operations_); ++i) {
      const Instruction& instruction = program_.of_time[i];
      const auto input = [&](std::size_t k) {
        return &exact_[k < instruction.inputs.size() ? instruction.inputs[k].index : 0];
      };
      Lanes<double>& result = exact_[instruction.result.index];
      operations_[i](&result, input(0), input(1), input(2), 1);
      results[i] = T(result[0]);
    }
  }

  void set(Index number, double value) {
    exact_[number] = broadcast(value);
    rounded_[number] = broadcast(T(value));
  }

  const Program& program_;
  double latest_ = 0, last_time_ = 0, revision_ = 1;
  Index place_ = 0;
  std::array<Moment, kRemembered> moments_{};
  Buffer<Lanes<double>> exact_;
  Buffer<Lanes<T>> rounded_;
  Buffer<T> remembered_;  // [moment][instruction]
  std::vector<Operation<double>> operations_;
};

}  // namespace bamcafe
