// Typed equations, compiled to a register program.
#pragma once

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
  kState,      // a field, read `offset` sites along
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

/// The state is `fields` rings of `sites` values. A model with no ring has one site.
struct Program {
  static constexpr Index kMostValues = Index{1} << 24;

  Index fields = 0, sites = 0, temporaries = 0;
  std::vector<double> scalars;
  std::vector<Instruction> of_time;  // scalars from scalars, in double precision
  std::vector<Instruction> drift;
  std::vector<Instruction> noise;  // runs after `drift`, and may read its temporaries
  // The fields that `drift` and `noise` write, where that is not one for each of the state's.
  Index outputs = fields, amplitudes = fields;
  std::vector<Index> known = {};  // if there are inputs, the scalars for the calendar's time and then for each of them

  /// Throws unless running the program stays inside its memory, and reads only what it has written.
  void validate() const {
    require(fields > 0 && sites > 0 && fields <= kMostValues / sites, "its size is out of range");
    require(temporaries >= 0 && temporaries <= length(drift) + length(noise), "it has too many temporaries");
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
        std::array{length(scalars), fields, temporaries, outputs, amplitudes}[std::size_t(operand.space)];
    const Index reach = operand.space == Space::kState ? sites - 1 : 0;
    require(operand.index >= 0 && operand.index < count, "an operand is out of range");
    require(operand.offset >= -reach && operand.offset <= reach, "an offset is out of range");
  }
};

}  // namespace bamcafe
