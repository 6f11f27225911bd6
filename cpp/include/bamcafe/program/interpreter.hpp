// Runs a register program. Each instruction covers a strip of registers, which makes its dispatch cheap.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/program/operations.hpp"
#include "bamcafe/program/program.hpp"
#include "bamcafe/program/scalars.hpp"

namespace bamcafe {

template <class T, class Model = Program>
class Interpreter final : public Evaluator<T> {
 public:
  static Index variables(const Program& program) {
    program.validate();
    return program.fields * program.sites;
  }

  /// As many as leave the state, its drift and the temporaries in the L1 cache.
  static Index preferred_groups(const Program& program) {
    const Index registers = program.sites * (2 * program.fields + program.temporaries);
    return std::clamp<Index>(kCacheBytes / (registers * kRegisterBytes), 1, divide_up(32, program.sites));
  }

  Interpreter(const Program& program, Index groups)
      : program_(program),
        groups_(groups),
        size_(program.sites * groups),
        strip_(divide_up(size_, divide_up(size_, kLongestStrip))),
        scalars_(program),
        temporaries_(program.temporaries * strip_),
        halos_(program.fields) {
    for (const auto* list : {&program.drift, &program.noise})
      for (const Instruction& instruction : *list)
        for (const Operand& input : instruction.inputs)
          if (input.space == Space::kState)
            halos_[input.index].reach = std::max(halos_[input.index].reach, std::abs(input.offset) * groups);
    Index total = 0;
    for (Halo& halo : halos_) {
      halo.origin = total + halo.reach;
      if (halo.reach > 0) total += size_ + 2 * halo.reach;
    }
    padded_.resize(total);
    for (const auto* list : {&program.drift, &program.noise})
      for (const Instruction& instruction : *list) steps_.push_back(link(instruction));
  }

  void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) override {
    scalars_.set_time(time);
    copy_with_halos(x);
    const Step* last = steps_.data() + (amplitude != nullptr ? steps_.size() : program_.drift.size());
    for (Index first = 0; first < size_; first += strip_) {
      const Index count = std::min(strip_, size_ - first);
      // In the order of Space. The state is never a result: Program::validate sees to that.
      const std::array<Lanes<T>*, 6> base{scalars_.data(),
                                          const_cast<Lanes<T>*>(x) + first,
                                          temporaries_.data(),
                                          dx + first,
                                          amplitude != nullptr ? amplitude + first : nullptr,
                                          padded_.empty() ? nullptr : padded_.data() + first};
      const auto at = [&](const Address& address) { return base[address.base] + address.offset; };
      for (const Step* step = steps_.data(); step != last; ++step)
        step->run(at(step->result), at(step->inputs[0]), at(step->inputs[1]), at(step->inputs[2]), count);
    }
  }

  void know(const double* inputs, double latest) override { scalars_.know(inputs, latest); }

 private:
  static constexpr Index kCacheBytes = Index{20} << 10;
  static constexpr Index kLongestStrip = 64;
  static constexpr std::size_t kPadded = kSpaceNames.size();  // a base after those of the spaces

  struct Address {
    std::size_t base = 0;
    Index offset = 0;
  };
  struct Step {
    Operation<T> run;
    Address result;
    std::array<Address, 3> inputs;
  };
  struct Halo {
    Index reach = 0, origin = 0;
  };

  [[nodiscard]] Address locate(const Operand& operand) const {
    const auto base = static_cast<std::size_t>(operand.space);
    if (operand.space == Space::kScalar) return {base, operand.index};
    if (operand.space == Space::kTemporary) return {base, operand.index * strip_};
    if (operand.offset != 0) return {kPadded, halos_[operand.index].origin + operand.offset * groups_};
    return {base, operand.index * size_};
  }

  [[nodiscard]] Step link(const Instruction& instruction) const {
    Step step{operation<T>(instruction), locate(instruction.result), {}};
    for (std::size_t k = 0; k < instruction.inputs.size(); ++k) step.inputs[k] = locate(instruction.inputs[k]);
    return step;
  }

  void copy_with_halos(const Lanes<T>* x) {
    if (padded_.empty()) return;
    constexpr Operation<T> kCopy = &detail::run<Op::kCopy, 6, T>;
    for (const Halo& halo : halos_) {
      if (halo.reach > 0) {
        Lanes<T>* origin = padded_.data() + halo.origin;
        kCopy(origin - halo.reach, x + size_ - halo.reach, x, x, halo.reach);
        kCopy(origin, x, x, x, size_);
        kCopy(origin + size_, x, x, x, halo.reach);
      }
      x += size_;
    }
  }

  const Program& program_;
  Index groups_;
  Index size_;   // registers in a field
  Index strip_;  // registers that one instruction covers
  Scalars<T> scalars_;
  Buffer<Lanes<T>> temporaries_, padded_;
  std::vector<Halo> halos_;
  std::vector<Step> steps_;
};

}  // namespace bamcafe
