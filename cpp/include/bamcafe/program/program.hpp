// Typed equations, compiled to a register program.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

// clang-format off
enum class Op : std::uint8_t {
  kCopy, kNegate, kSin, kCos, kTan, kExp, kLog, kSqrt, kAbs, kTanh, kFloor, kDaysOfMonths,
  kAdd, kSubtract, kMultiply, kDivide, kPower, kMin, kMax, kModulo, kLess, kLessEqual, kEqual, kDayOfYear,
  kMultiplyAdd, kMultiplySubtract, kSubtractProduct,  // a b + c, a b - c, c - a b
  kWhere,
};
inline constexpr std::array kOpNames{
  "copy", "negate", "sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "floor", "days_of_months",
  "add", "subtract", "multiply", "divide", "power", "min", "max", "modulo", "less", "less_equal", "equal", "day_of_year",
  "multiply_add", "multiply_subtract", "subtract_product",
  "where",
};
// clang-format on

constexpr Index arity(Op op) { return 1 + Index{op >= Op::kAdd} + Index{op >= Op::kMultiplyAdd}; }

enum class Space : std::uint8_t {
  kScalar,     // the same for all members and sites; number 0 is the time
  kState,      // a line, read `offset` sites along
  kTemporary,  // a register of the program
  kDrift,      // a field's results
  kNoise,
};
inline constexpr std::array kSpaceNames{"scalar", "state", "temporary", "drift", "noise"};

struct Operand {
  Space space;
  Index index, offset;
};

struct Instruction {
  Op op;
  Operand result;
  std::vector<Operand> inputs;
};

enum class Edge : std::uint8_t { kPeriodic, kZero, kMirror };
inline constexpr std::array kEdgeNames{"periodic", "zero", "mirror"};

/// The place on an axis that stands for `place`, which is at most `size` outside it, or -1 for the value zero.
constexpr Index inside(Index place, Index size, Edge edge) {
  if (place >= 0 && place < size) return place;
  if (edge == Edge::kPeriodic) return place < 0 ? place + size : place - size;
  return edge == Edge::kZero ? -1 : place < 0 ? -1 - place : 2 * size - 1 - place;
}

/// The row of a field that lies `offset` rows from the one being computed. The intermediate fields follow the state's.
struct Line {
  Index field, offset;
};

/// The state is `fields` grids of `rows` by `sites` values. A ring has one row, and a model with no space one site.
struct Program {
  static constexpr Index kMostValues = Index{1} << 24, kMostKept = 256;

  Index fields = 0, sites = 0, temporaries = 0;
  std::vector<double> scalars;
  std::vector<Instruction> of_time;  // scalars from scalars, in double precision
  std::vector<Instruction> drift;
  std::vector<Instruction> noise;  // runs after `drift`, and may read its temporaries
  // The fields that `drift` and `noise` write, where that is not one for each of the state's.
  Index outputs = fields, amplitudes = fields;
  std::vector<Index> known = {};  // if there are inputs, the scalars for the calendar's time and then for each of them
  Index rows = 1;
  std::array<Edge, 2> edges{};
  std::vector<Line> lines = {};                     // beyond the first ones, which are each field's own row
  std::vector<std::vector<Instruction>> kept = {};  // each gives an intermediate field, as its one drift

  [[nodiscard]] Index variables() const { return fields * rows * sites; }
  [[nodiscard]] Index line_count() const { return fields + length(lines); }
  [[nodiscard]] Line line(Index number) const { return number < fields ? Line{number, 0} : lines[number - fields]; }

  /// Visits what a stage reads of lines. The stage after the intermediate fields is the drift and the noise.
  template <class Visit>
  void for_reads(Index stage, const Visit& visit) const {
    const auto through = [&](const std::vector<Instruction>& list) {
      for (const Instruction& instruction : list)
        for (const Operand& input : instruction.inputs)
          if (input.space == Space::kState) visit(input);
    };
    through(stage < length(kept) ? kept[stage] : drift);
    if (stage == length(kept)) through(noise);
  }

  /// Throws unless running the program stays inside its memory, and reads only what it has written.
  void validate() const {
    require(fields > 0 && sites > 0 && rows > 0 && fields <= kMostValues / sites / rows, "its size is out of range");
    require(length(kept) <= kMostKept, "it has too many intermediate fields");
    for (const Edge edge : edges) require(static_cast<std::size_t>(edge) < kEdgeNames.size(), "an edge is unknown");
    for (const auto& [field, offset] : lines)
      require(field >= 0 && field < fields + length(kept) && offset >= -rows && offset <= rows,
              "a line is out of range");
    Index instructions = length(drift) + length(noise);
    for (const auto& list : kept) instructions += length(list);
    require(temporaries >= 0 && temporaries <= instructions, "it has too many temporaries");
    require(outputs > 0 && outputs <= length(drift), "it has too many outputs");
    require(amplitudes >= fields && amplitudes <= fields + length(noise), "it has too many amplitudes");
    for (const Index scalar : known) check_range({Space::kScalar, scalar, 0});
    require(!scalars.empty(), "it has no scalar for the time");
    std::vector<bool> written(temporaries), has_drift(outputs);
    const auto check = [&](const std::vector<Instruction>& list, Space output) {
      for (const Instruction& instruction : list) {
        require(static_cast<std::size_t>(instruction.op) < kOpNames.size(), "an operation is unknown");
        require(length(instruction.inputs) == arity(instruction.op), "an operation has the wrong number of inputs");
        for (const Operand& input : instruction.inputs) {
          check_range(input);
          require(input.space <= (output == Space::kScalar ? output : Space::kTemporary), "an input cannot be read");
          require(input.space != Space::kTemporary || written[input.index], "a temporary is read before it is set");
        }
        const Operand& result = instruction.result;
        check_range(result);
        const bool temporary = result.space == Space::kTemporary && output != Space::kScalar;
        require(temporary || result.space == output, "a result cannot be written");
        if (temporary) written[result.index] = true;
        if (result.space == Space::kDrift) has_drift[result.index] = true;
      }
    };
    check(of_time, Space::kScalar);
    for (Index stage = 0; stage < length(kept); ++stage) {
      check(kept[stage], Space::kDrift);
      require(has_drift[0] && std::count(has_drift.begin(), has_drift.end(), true) == 1,
              "a stage has no single result");
      for_reads(stage, [&](const Operand& read) {
        require(line(read.index).field < fields + stage, "a field is read before it is set");
      });
      written.assign(temporaries, false);
      has_drift[0] = false;
    }
    check(drift, Space::kDrift);
    check(noise, Space::kNoise);
    for (const bool found : has_drift) require(found, "a field has no drift");
  }

 private:
  static void require(bool condition, const char* otherwise) {
    if (!condition) throw std::invalid_argument(std::string("The register program is not valid: ") + otherwise + ".");
  }

  void check_range(const Operand& operand) const {
    require(static_cast<std::size_t>(operand.space) < kSpaceNames.size(), "an operand is of an unknown kind");
    const Index count =
        std::array{length(scalars), line_count(), temporaries, outputs, amplitudes}[std::size_t(operand.space)];
    const Index reach = operand.space == Space::kState ? sites - Index{edges[1] == Edge::kPeriodic} : 0;
    require(operand.index >= 0 && operand.index < count, "an operand is out of range");
    require(operand.offset >= -reach && operand.offset <= reach, "an offset is out of range");
  }
};

}  // namespace bamcafe
