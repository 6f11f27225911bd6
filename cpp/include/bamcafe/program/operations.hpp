// The loop that each instruction runs.
#pragma once

#include <array>
#include <utility>

#include "bamcafe/lanes.hpp"
#include "bamcafe/program/calendar.hpp"
#include "bamcafe/program/functions.hpp"
#include "bamcafe/program/program.hpp"

namespace bamcafe {

template <class T>
using Operation = void (*)(Lanes<T>* result, const Lanes<T>* a, const Lanes<T>* b, const Lanes<T>* c, Index count);

namespace detail {

template <Op Code, class T>
Lanes<T> compute([[maybe_unused]] Lanes<T> a, [[maybe_unused]] Lanes<T> b, [[maybe_unused]] Lanes<T> c) {
  using F = Functions<T>;
  if constexpr (Code == Op::kCopy) return a;
  if constexpr (Code == Op::kNegate) return -a;
  if constexpr (Code == Op::kSin) return F::sin(a);
  if constexpr (Code == Op::kCos) return F::cos(a);
  if constexpr (Code == Op::kTan) return F::tan(a);
  if constexpr (Code == Op::kExp) return F::exp(a);
  if constexpr (Code == Op::kLog) return F::template log<1>({a})[0];
  if constexpr (Code == Op::kSqrt) return square_root<T>(a);
  if constexpr (Code == Op::kAbs) return F::abs(a);
  if constexpr (Code == Op::kTanh) return F::tanh(a);
  if constexpr (Code == Op::kAdd) return a + b;
  if constexpr (Code == Op::kSubtract) return a - b;
  if constexpr (Code == Op::kMultiply) return a * b;
  if constexpr (Code == Op::kDivide) return a / b;
  if constexpr (Code == Op::kPower) return F::template pow<1>({a}, {b})[0];
  if constexpr (Code == Op::kMin) return F::min(a, b);
  if constexpr (Code == Op::kMax) return F::max(a, b);
  if constexpr (Code == Op::kMultiplyAdd) return a * b + c;
  if constexpr (Code == Op::kMultiplySubtract) return a * b - c;
  if constexpr (Code == Op::kSubtractProduct) return c - a * b;
  if constexpr (Code == Op::kFloor) return F::by_lane(a, b, [](T x, T /*unused*/) { return std::floor(x); });
  if constexpr (Code == Op::kDaysOfMonths) return F::by_lane(a, b, [](T x, T /*unused*/) { return days_of_months(x); });
  if constexpr (Code == Op::kModulo) return F::by_lane(a, b, F::modulo);
  if constexpr (Code == Op::kDayOfYear) return F::by_lane(a, b, day_of_year);
  if constexpr (Code == Op::kLess) return a < b ? broadcast(T(1)) : Lanes<T>{};
  if constexpr (Code == Op::kLessEqual) return a <= b ? broadcast(T(1)) : Lanes<T>{};
  if constexpr (Code == Op::kEqual) return a == b ? broadcast(T(1)) : Lanes<T>{};
  if constexpr (Code == Op::kWhere) return a != 0 ? b : c;
}

/// Bit k of `Scalars` says that input k is one register for the whole loop. Unused inputs count as such.
template <Op Code, unsigned Scalars, class T>
void run(Lanes<T>* result, const Lanes<T>* a, const Lanes<T>* b, const Lanes<T>* c, Index count) {
  const Lanes<T> a0 = *a, b0 = *b, c0 = *c;
  Index i = 0;
  if constexpr (Code == Op::kPower || Code == Op::kLog) {
    constexpr Index kInStep = kRegisterBytes == 64 ? 4 : 3;  // as the registers allow
    for (; i + kInStep <= count; i += kInStep) {
      std::array<Lanes<T>, kInStep> bases, exponents;
      for (Index k = 0; k < kInStep; ++k) {
        bases[k] = Scalars & 1U ? a0 : a[i + k];
        exponents[k] = Scalars & 2U ? b0 : b[i + k];
      }
      const auto values = Code == Op::kLog ? Functions<T>::log(bases) : Functions<T>::pow(bases, exponents);
      for (Index k = 0; k < kInStep; ++k) result[i + k] = values[k];
    }
  }
#pragma GCC unroll 4
  for (; i < count; ++i)
    result[i] = compute<Code, T>(Scalars & 1U ? a0 : a[i], Scalars & 2U ? b0 : b[i], Scalars & 4U ? c0 : c[i]);
}

constexpr unsigned with_unused_inputs(Op op, unsigned scalars) { return (scalars | (7U << arity(op))) & 7U; }

template <class T, std::size_t... Entry>
constexpr std::array<Operation<T>, sizeof...(Entry)> table(std::index_sequence<Entry...> /*entries*/) {
  return {&run<Op(Entry / 8), with_unused_inputs(Op(Entry / 8), Entry % 8), T>...};
}

}  // namespace detail

template <class T>
Operation<T> operation(const Instruction& instruction) {
  static constexpr auto kTable = detail::table<T>(std::make_index_sequence<8 * kOpNames.size()>{});
  std::size_t entry = 8 * static_cast<std::size_t>(instruction.op);
  for (std::size_t k = 0; k < instruction.inputs.size(); ++k)
    if (instruction.inputs[k].space == Space::kScalar) entry += std::size_t{1} << k;
  return kTable[entry];
}

}  // namespace bamcafe
