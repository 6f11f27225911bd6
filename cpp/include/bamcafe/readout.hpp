// What follows from a state: named expressions, and draws of the columns that have a law.
#pragma once

#include <cmath>
#include <limits>
#include <memory>

#include "bamcafe/equation.hpp"
#include "bamcafe/laws.hpp"

namespace bamcafe {

/// `value_of(row)` gives one member's value in any of the rows before the draws.
template <class ValueOf>
Arguments arguments_of(const ObservedLaw& law, const ValueOf& value_of) {
  Arguments arguments{};
  for (std::size_t k = 0; k < law.rows.size(); ++k) arguments[k] = double(value_of(law.rows[k]));
  return arguments;
}

/// NaN if the arguments are outside the law's domain.
inline double draw(Law law, const Arguments& arguments, const StreamKey& key, Index member, Index row) {
  if (!is_in_domain(law, arguments)) return std::numeric_limits<double>::quiet_NaN();
  return Dice(key, member, row).draw(law, arguments);
}

/// The expressions of one block of members. Each thread has its own.
template <class T>
class Readout {
 public:
  Readout(const Equation& equation, Index groups)
      : first_(equation.variables()),
        groups_(groups),
        evaluator_(equation.rules().expressions->evaluator<T>(groups)),
        x_(first_ * groups),
        values_(equation.rules().expressions->outputs() * groups) {}

  /// The block's values of a variable, which the caller sets, or of an expression.
  T* row(Index number) {
    return reinterpret_cast<T*>(number < first_ ? x_.data() + number * groups_
                                                : values_.data() + (number - first_) * groups_);
  }

  void evaluate(double time, const double* inputs) {
    evaluator_->know(inputs, time);
    evaluator_->evaluate(x_.data(), time, values_.data(), nullptr);
  }

 private:
  Index first_, groups_;
  std::unique_ptr<Evaluator<T>> evaluator_;
  Buffer<Lanes<T>> x_, values_;
};

}  // namespace bamcafe
