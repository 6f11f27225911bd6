// Runs a register program. Each instruction covers a strip of registers, which makes its dispatch cheap.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <map>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/program/operations.hpp"
#include "bamcafe/program/program.hpp"
#include "bamcafe/program/scalars.hpp"
#include "bamcafe/program/sweep.hpp"

namespace bamcafe {

template <class T, class Model = Program>
class Interpreter final : public Evaluator<T> {
 public:
  static Index variables(const Program& program) {
    program.validate();
    return program.variables();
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
        sweep_(program, size_),
        temporaries_(program.temporaries * strip_),
        stages_(program.kept.size() + 1),
        bases_(kFirstLine + program.line_count()) {
    Index most = 0;
    for (Index number = 0; number < length(stages_); ++number) {
      Stage& stage = stages_[number];
      std::map<Index, Index> reaches;
      program.for_reads(number, [&](const Operand& read) {
        reaches[read.index] = std::max(reaches[read.index], std::abs(read.offset));
      });
      Index total = 0;
      for (const auto& [line, reach] : reaches) {
        stage.halos.push_back({line, reach, total + reach * groups});
        if (reach > 0) total += size_ + 2 * reach * groups;
      }
      most = std::max(most, total);
      const bool is_last = number == length(program.kept);
      for (const Instruction& instruction : is_last ? program.drift : program.kept[number])
        stage.steps.push_back(link(instruction));
    }
    for (const Instruction& instruction : program.noise) stages_.back().steps.push_back(link(instruction));
    padded_.resize(most);
    bases_[std::size_t(Space::kScalar)] = scalars_.data();
    bases_[std::size_t(Space::kTemporary)] = temporaries_.data();
  }

  void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) override {
    scalars_.set_time(time);
    const auto compute = [&](Index number, Lines lines, Lanes<T>* out) {
      run(stages_[number], length(stages_[number].steps), lines, out, nullptr);
    };
    sweep_.run(x, compute, [&](Lines lines, Index place) {
      const Index steps = length(program_.drift) + (amplitude != nullptr ? length(program_.noise) : 0);
      run(stages_.back(), steps, lines, dx + place, amplitude != nullptr ? amplitude + place : nullptr);
    });
  }

  void choose(RowRange rows, bool continues) override { sweep_.choose(rows, continues); }
  void know(const double* inputs, double latest) override { scalars_.know(inputs, latest); }

 private:
  static constexpr Index kCacheBytes = Index{20} << 10;
  static constexpr Index kLongestStrip = 64;
  static constexpr Index kFirstLine = kSpaceNames.size();  // the lines' bases follow those of the spaces

  using Lines = typename Sweep<T>::Lines;
  struct Address {
    Index base = 0, offset = 0;
    Index moves = 0;  // all ones, if it moves along with the strip
  };
  struct Step {
    Operation<T> run;
    Address result;
    std::array<Address, 3> inputs;
  };
  struct Halo {
    Index line, reach, origin;  // `reach` sites are added on each side of a copy, which starts at `origin`
  };
  struct Stage {
    std::vector<Step> steps;
    std::vector<Halo> halos;
  };

  [[nodiscard]] Address locate(const Operand& operand) const {
    const auto base = static_cast<Index>(operand.space);
    if (operand.space == Space::kScalar) return {base, operand.index, 0};
    if (operand.space == Space::kTemporary) return {base, operand.index * strip_, 0};
    if (operand.space == Space::kState) return {kFirstLine + operand.index, operand.offset * groups_, -1};
    return {base, operand.index * program_.rows * size_, -1};
  }

  [[nodiscard]] Step link(const Instruction& instruction) const {
    Step step{operation<T>(instruction), locate(instruction.result), {}};
    for (std::size_t k = 0; k < instruction.inputs.size(); ++k) step.inputs[k] = locate(instruction.inputs[k]);
    return step;
  }

  void run(const Stage& stage, Index steps, Lines lines, Lanes<T>* dx, Lanes<T>* amplitude) {
    // A line is never a result: Program::validate sees to that.
    for (const Halo& halo : stage.halos)
      bases_[kFirstLine + halo.line] =
          halo.reach > 0 ? padded(halo, lines[halo.line]) : const_cast<Lanes<T>*>(lines[halo.line]);
    bases_[std::size_t(Space::kDrift)] = dx;
    bases_[std::size_t(Space::kNoise)] = amplitude;
    for (Index first = 0; first < size_; first += strip_) {
      const Index count = std::min(strip_, size_ - first);
      const auto at = [first, bases = bases_.data()](const Address& address) {
        return bases[address.base] + address.offset + (first & address.moves);
      };
      for (const Step *step = stage.steps.data(), *last = step + steps; step != last; ++step)
        step->run(at(step->result), at(step->inputs[0]), at(step->inputs[1]), at(step->inputs[2]), count);
    }
  }

  Lanes<T>* padded(const Halo& halo, const Lanes<T>* line) {
    Lanes<T>* origin = padded_.data() + halo.origin;
    detail::run<Op::kCopy, 6, T>(origin, line, line, line, size_);
    for (Index out = 1; out <= halo.reach; ++out) {
      for (const Index site : {-out, program_.sites - 1 + out}) {
        const Index there = inside(site, program_.sites, program_.edges[1]);
        for (Index k = 0; k < groups_; ++k)
          origin[site * groups_ + k] = there < 0 ? Lanes<T>{} : line[there * groups_ + k];
      }
    }
    return origin;
  }

  const Program& program_;
  Index groups_;
  Index size_;   // registers in a row
  Index strip_;  // registers that one instruction covers
  Scalars<T> scalars_;
  Sweep<T> sweep_;
  Buffer<Lanes<T>> temporaries_, padded_;
  std::vector<Stage> stages_;
  Buffer<Lanes<T>*> bases_;
};

}  // namespace bamcafe
