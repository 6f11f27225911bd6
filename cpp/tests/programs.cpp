// The interpreter of typed equations, and its refusal of programs that could leave their memory.
#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "bamcafe/models/kernels.hpp"
#include "bamcafe/models/lorenz96.hpp"
#include "bamcafe/program/interpreter.hpp"
#include "check.hpp"
#include "ensembles.hpp"

namespace bamcafe::tests {
namespace {

using Typed = EquationOf<Program, Interpreter>;
constexpr double kVaries = std::numeric_limits<double>::quiet_NaN();

Operand scalar(Index index) { return {Space::kScalar, index, 0}; }
Operand state(Index field, Index offset = 0) { return {Space::kState, field, offset}; }
Operand temporary(Index index) { return {Space::kTemporary, index, 0}; }
Operand drift(Index field) { return {Space::kDrift, field, 0}; }
Operand noise(Index field) { return {Space::kNoise, field, 0}; }

/// du = (u[1] - u[-2]) u[-1] - u + 4
Program lorenz96(Index sites) {
  const std::vector<Instruction> instructions{
      {Op::kSubtract, temporary(0), {state(0, 1), state(0, -2)}},
      {Op::kMultiplySubtract, temporary(0), {temporary(0), state(0, -1), state(0)}},
      {Op::kAdd, drift(0), {temporary(0), scalar(1)}}};
  return {1, sites, 1, {0, 4}, {}, instructions, {}};
}

/// Every operation, in the order of Op.
std::array<double, kOpNames.size()> by_the_standard_library(double a, double b, double c) {
  return {a,
          -a,
          std::sin(a),
          std::cos(a),
          std::tan(a),
          std::exp(a),
          std::log(a),
          std::sqrt(a),
          std::abs(a),
          std::tanh(a),
          std::floor(a),
          days_of_months(a),
          a + b,
          a - b,
          a * b,
          a / b,
          std::pow(a, b),
          std::min(a, b),
          std::max(a, b),
          a - b * std::floor(a / b),
          double(a < b),
          double(a <= b),
          double(a == b),
          day_of_year(a, b),
          a * b + c,
          a * b - c,
          c - a * b,
          a != 0 ? b : c};
}

/// One Euler step of length 1 from zero leaves the operation's result in the last field.
template <class T>
void check_operation(Op op, unsigned scalar_inputs) {
  constexpr Index kMembers = 41;
  Program program{4, 1, 0, {0, 0, 0.75, -1.5, 2.25}, {}, {{op, drift(3), {}}}, {}};
  for (Index k = 0; k < arity(op); ++k)
    program.drift[0].inputs.push_back((scalar_inputs >> k & 1U) != 0 ? scalar(2 + k) : state(k));
  for (Index field = 0; field < 3; ++field) program.drift.push_back({Op::kCopy, drift(field), {scalar(1)}});
  auto start = random_states<T>(kMembers, 4);
  for (Index member = 0; member < kMembers; ++member) {
    T& a = start[4 * member];
    a *= T(1 + member % 5);
    if (op == Op::kLog || op == Op::kSqrt || op == Op::kPower) a = std::abs(a);
    if (op >= Op::kSin && op <= Op::kTan && member == 20) a = T(1e9);  // beyond the vector formula
    start[4 * member + 3] = 0;
  }
  const auto found = paths(Typed(program, {0, 0, 0, 0}), start, {{0, 1, 1}});
  for (Index member = 0; member < kMembers; ++member) {
    const auto input = [&](Index k) {
      return (scalar_inputs >> k & 1U) != 0 ? program.scalars[2 + k] : double(start[4 * member + k]);
    };
    const double expected = by_the_standard_library(input(0), input(1), input(2))[std::size_t(op)];
    // A few units in the last place: of the result, or of the product that a sum may cancel.
    const double size = std::abs(expected) + (arity(op) == 3      ? std::abs(input(0) * input(1))
                                              : op == Op::kModulo ? std::abs(input(0))
                                                                  : 0);
    CHECK_NEAR(found[4 * member + 3], expected, 8 * std::numeric_limits<T>::epsilon() * size);
  }
}

TEST(every_operation_agrees_with_the_standard_library) {
  for (std::size_t code = 0; code < kOpNames.size(); ++code) {
    for (unsigned scalar_inputs = 0; scalar_inputs < 1U << arity(Op(code)); ++scalar_inputs) {
      check_operation<double>(Op(code), scalar_inputs);
      check_operation<float>(Op(code), scalar_inputs);
    }
  }
}

TEST(a_typed_ring_follows_the_built_in_one) {
  const std::vector<Leg> legs{{0, 0.002, 10}};
  for (const Index sites : {3, 7, 40, 131}) {
    const std::vector<double> amplitudes(sites, 1);
    const auto start = random_states<double>(37, sites);
    const EquationOf<Lorenz96, RingKernel> built_in({sites, 4, 1, 1}, amplitudes);
    const auto expected = paths(built_in, start, legs, Scheme::kRungeKutta4);
    const auto found = paths(Typed(lorenz96(sites), amplitudes), start, legs, Scheme::kRungeKutta4, 2);
    for (Index i = 0; i < length(found); ++i) CHECK_NEAR(found[i], expected[i], 1e-13);  // ten steps of rounding
  }
}

TEST(noise_may_vary_and_time_keeps_double_precision) {
  // dx = cos(t) dt + |x| dW, at a time that a float cannot hold.
  constexpr double kTime = 480000.01, kStep = 0.25;
  const Program program{1,
                        1,
                        0,
                        {0, 0},
                        {{Op::kCos, scalar(1), {scalar(0)}}},
                        {{Op::kCopy, drift(0), {scalar(1)}}},
                        {{Op::kAbs, noise(0), {state(0)}}}};
  const auto start = random_states<float>(21, 1), draws = normals(kKey, 21, 1);
  const auto found = paths(Typed(program, {kVaries}), start, {{kTime, kStep, 1}});
  for (Index i = 0; i < length(start); ++i)
    CHECK_NEAR(found[i], start[i] + kStep * std::cos(kTime) + std::abs(start[i]) * std::sqrt(kStep) * draws[i], 2e-6);
}

bool is_refused(const Program& program) {
  try {
    program.validate();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

TEST(each_kind_of_bad_program_is_refused) {
  const auto refused_after = [](void (*damage)(Program&)) {
    Program program = lorenz96(5);
    damage(program);
    return is_refused(program);
  };
  CHECK(!is_refused(lorenz96(5)));
  CHECK(refused_after([](Program& p) { p.sites = 0; }));
  CHECK(refused_after([](Program& p) { p.fields = p.sites = Index{1} << 40; }));
  CHECK(refused_after([](Program& p) { p.fields = 2; }));
  CHECK(refused_after([](Program& p) { p.temporaries = -1; }));
  CHECK(refused_after([](Program& p) { p.temporaries = Index{1} << 50; }));
  CHECK(refused_after([](Program& p) { p.scalars.clear(); }));
  CHECK(refused_after([](Program& p) { p.drift[0].op = Op{200}; }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs.pop_back(); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0].space = Space{9}; }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = state(1); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = state(0, 5); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = state(0, std::numeric_limits<Index>::min()); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = scalar(-1); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = temporary(0); }));
  CHECK(refused_after([](Program& p) { p.drift[0].inputs[0] = drift(0); }));
  CHECK(refused_after([](Program& p) { p.drift.push_back({Op::kCopy, state(0), {scalar(1)}}); }));
  CHECK(refused_after([](Program& p) { p.drift.push_back({Op::kCopy, noise(0), {scalar(1)}}); }));
  CHECK(refused_after([](Program& p) { p.of_time.push_back({Op::kCopy, scalar(1), {state(0)}}); }));
}

// The address sanitizer is the judge of the programs that run.
TEST(a_damaged_program_is_refused_or_stays_inside_its_memory) {
  int ran = 0, refused = 0;
  const auto attempt = [&](const Program& program) {
    ++(is_refused(program) ? refused : ran);
    if (!is_refused(program))
      paths(Typed(program, std::vector<double>(3, kVaries)), random_states<double>(19, 3), {{0, 0.001, 2}});
  };
  for (std::uint8_t space = 0; space <= kSpaceNames.size(); ++space) {
    for (Index index = -1; index <= 2; ++index) {
      for (Index offset = -3; offset <= 3; ++offset) {
        for (std::size_t line = 0; line < 3; ++line) {
          Program reading = lorenz96(3), writing = lorenz96(3);
          reading.drift[line].inputs[1] = writing.drift[line].result = {Space{space}, index, offset};
          attempt(reading);
          attempt(writing);
        }
      }
    }
  }
  CHECK(ran > 10 && refused > 10);
}

}  // namespace
}  // namespace bamcafe::tests
