// Takes a program through a grid row by row, so that its intermediate fields never leave the cache.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/program/program.hpp"

namespace bamcafe {

/// A stage works on one row, and reads "lines": rows of fields at fixed offsets from it. Of an intermediate field, only
/// the few rows that are still in reach are held, and each is computed when it is first asked for.
template <class T>
class Sweep {
 public:
  using Lines = const Lanes<T>* const*;

  /// A row has `size` registers.
  Sweep(const Program& program, Index size)
      : program_(program), size_(size), rows_{0, program.rows}, zeros_(size), stages_(program.kept.size() + 1) {
    for (Index number = length(program.kept); number >= 0; --number) {
      Stage& stage = stages_[number];
      for (Index field = 0; number == length(program.kept) && field < program.fields; ++field)
        stage.used.push_back(field);
      program.for_reads(number, [&](const Operand& read) { stage.used.push_back(read.index); });
      std::sort(stage.used.begin(), stage.used.end());
      stage.used.erase(std::unique(stage.used.begin(), stage.used.end()), stage.used.end());
      stage.lines.resize(program.line_count());
      for (const Index line : stage.used) {
        const auto [field, offset] = program.line(line);
        if (field < program.fields) continue;
        Index& reach = stages_[field - program.fields].reach;
        reach = std::max(reach, stage.reach + std::abs(offset));
      }
      if (number < length(program.kept)) stage.held.resize(std::min(2 * stage.reach + 1, program.rows));
      stage.values.resize(length(stage.held) * size);
    }
  }

  void choose(RowRange rows, bool continues) {
    rows_ = rows;
    continues_ = continues;
  }

  /// Calls visit(lines, place) for each chosen row, whose first register in a field is at `place`.
  /// compute(stage, lines, out) gives a row of an intermediate field.
  template <class Compute, class Visit>
  void run(const Lanes<T>* x, const Compute& compute, const Visit& visit) {
    for (Index number = 0; !continues_ && number < length(program_.kept); ++number)
      std::fill(stages_[number].held.begin(), stages_[number].held.end(), Held{});
    for (Index row = rows_.first; row < rows_.last; ++row)
      visit(gather(length(program_.kept), x, row, compute), row * size_);
  }

 private:
  struct Held {
    Index row = -1, last_use = 0;
  };
  struct Stage {
    std::vector<Index> used;  // the lines that it reads
    Buffer<const Lanes<T>*> lines;
    Index reach = 0;  // how far from the last stage's row it may be needed
    Buffer<Held> held;
    Buffer<Lanes<T>> values;
  };

  template <class Compute>
  Lines gather(Index number, const Lanes<T>* x, Index row, const Compute& compute) {  // NOLINT(misc-no-recursion)
    Stage& stage = stages_[number];
    for (const Index line : stage.used) {
      const auto [field, offset] = program_.line(line);
      const Index there = inside(row + offset, program_.rows, program_.edges[0]);
      if (there < 0 || field < program_.fields) {
        stage.lines[line] = there < 0 ? zeros_.data() : x + (field * program_.rows + there) * size_;
        continue;
      }
      Stage& source = stages_[field - program_.fields];
      auto& held = source.held;
      auto slot = std::find_if(held.begin(), held.end(), [=](const Held& each) { return each.row == there; });
      const bool is_new = slot == held.end();
      if (is_new)
        slot = std::min_element(held.begin(), held.end(),
                                [](const Held& a, const Held& b) { return a.last_use < b.last_use; });
      *slot = {there, ++uses_};
      Lanes<T>* values = source.values.data() + (slot - held.begin()) * size_;
      if (is_new) compute(field - program_.fields, gather(field - program_.fields, x, there, compute), values);
      stage.lines[line] = values;
    }
    return stage.lines.data();
  }

  const Program& program_;
  Index size_;
  RowRange rows_;
  bool continues_ = false;
  Index uses_ = 0;
  Buffer<Lanes<T>> zeros_;
  std::vector<Stage> stages_;  // one for each intermediate field, and then the drift and the noise
};

}  // namespace bamcafe
