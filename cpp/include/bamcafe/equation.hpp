// What the integrator knows of a model.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <stdexcept>
#include <utility>
#include <vector>

#include "bamcafe/increment.hpp"
#include "bamcafe/lanes.hpp"
#include "bamcafe/laws.hpp"

namespace bamcafe {

struct RowRange {
  Index first, last;
};

/// Evaluates a model on a block of members, laid out [variable][group] with one register in each place.
/// It may hold scratch memory, so each thread has its own.
template <class T>
class Evaluator {
 public:
  virtual ~Evaluator() = default;
  /// Sets the drift `dx` and, unless `amplitude` is null, the noise of the variables whose noise varies.
  virtual void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) = 0;
  /// Takes a whole Euler step, with no pass through memory for the drift. Returns where the new state is, which is `x`
  /// or `spare`, or null if it cannot.
  virtual Lanes<T>* advance(Lanes<T>* /*x*/, Lanes<T>* /*spare*/, double /*time*/, const Increment<T>& /*increment*/) {
    return nullptr;
  }
  /// On a grid that can be split, confines the next evaluations to some rows. If they `continue`, it is at the same
  /// state and time as the last.
  virtual void choose(RowRange /*rows*/, bool /*continues*/) {}
  /// Sets the inputs for the next evaluations. The calendar stops at `latest`, so that a step stays within its day.
  virtual void know(const double* /*inputs*/, double /*latest*/) {}
};

struct Bound {
  Index row;
  double low, high;

  /// NaN stays, so that a divergence is still found.
  template <class T>
  void clip(T* values, Index count) const {
    const T least = T(low) < low ? std::nextafter(T(low), T(high)) : T(low);
    const T most = T(high) > high ? std::nextafter(T(high), T(low)) : T(high);
    Index k = 0;
    for (const Lanes<T> lows = broadcast(least), highs = broadcast(most); k + kLanes<T> <= count; k += kLanes<T>) {
      const Lanes<T> given = load(values + k), raised = lows > given ? lows : given;
      store(values + k, highs < raised ? highs : raised);
    }
    for (; k < count; ++k) values[k] = std::min(std::max(values[k], least), most);
  }
};

/// Increments that several variables share: a term adds its row of the amplitudes times them to its variable.
struct NoiseSource {
  struct Term {
    Index variable, amplitude;
  };
  std::vector<Term> terms;
};

struct ObservedLaw {
  Law kind;
  std::vector<Index> rows;  // of its arguments
};

class Equation;

/// What a model says beside its drift and its variables' own noise.
///
/// An ensemble's rows are the variables, then the outputs of `expressions`, and then a draw from each law.
struct Rules {
  std::vector<Bound> bounds;
  std::vector<Index> totals;
  std::vector<NoiseSource> sources;
  std::shared_ptr<const Equation> expressions;  // its drift is their values
  std::vector<ObservedLaw> laws;
};

/// The Ito equation dx = drift(x, t) dt + noise(x, t) dW.
class Equation {
 public:
  explicit Equation(const std::vector<double>& noise) : variables_(length(noise)) {
    for (Index i = 0; i < variables_; ++i) {
      const bool same = i > 0 && (noise[i] == noise[i - 1] || (std::isnan(noise[i]) && std::isnan(noise[i - 1])));
      if (!same) runs_.push_back({i, 0, noise[i]});
      ++runs_.back().count;
    }
  }
  virtual ~Equation() = default;

  [[nodiscard]] Index variables() const { return variables_; }
  [[nodiscard]] const std::vector<NoiseRun>& noise() const { return runs_; }
  [[nodiscard]] const Rules& rules() const { return rules_; }
  [[nodiscard]] bool has_noise() const {
    return !rules_.sources.empty() || runs_.size() > 1 || runs_[0].amplitude != 0;
  }
  [[nodiscard]] Index first_draw() const {
    return variables_ + (rules_.expressions ? rules_.expressions->outputs() : 0);
  }
  [[nodiscard]] Index rows() const { return first_draw() + length(rules_.laws); }
  /// The rows of the drift and of the amplitudes that `Evaluator::evaluate` may write, and the inputs that it reads.
  [[nodiscard]] Index outputs() const { return sizes_.outputs; }
  [[nodiscard]] Index amplitudes() const { return sizes_.amplitudes; }
  [[nodiscard]] Index inputs() const { return sizes_.inputs; }

  struct Sizes {
    Index outputs, amplitudes, inputs;
    Index fields = 1, rows = 1;  // of a grid that can be split. Its sources of noise are in the order of the rows.
  };

  [[nodiscard]] const Sizes& sizes() const { return sizes_; }

  /// Before first use. Throws unless the rules stay inside the model's memory.
  void complete(Sizes sizes, Rules rules) {
    sizes_ = sizes;
    rules_ = std::move(rules);
    const auto require = [](Index i, Index limit) {
      if (i < 0 || i >= limit) throw std::invalid_argument("A rule of the model is out of range.");
    };
    for (const NoiseRun& run : runs_) require(sizes.rows == 1 ? 0 : run.first % (variables_ / sizes.fields), 1);
    require(length(rules_.sources) % sizes.rows, 1);
    if (const auto& expressions = rules_.expressions) {
      require(expressions->variables() - variables_, 1);
      require(expressions->inputs(), inputs() + 1);
    }
    for (const Bound& bound : rules_.bounds) require(bound.row, rows());
    for (const Index total : rules_.totals) require(total, variables_);
    for (const NoiseSource& source : rules_.sources) {
      for (const auto& [variable, amplitude] : source.terms) {
        require(variable, variables_);
        require(amplitude, sizes.amplitudes);
      }
    }
    for (const ObservedLaw& law : rules_.laws) {
      require(Index(law.kind), length(kLawNames));
      require(length(law.rows), rules_.expressions ? 4 : 0);
      for (const Index row : law.rows) require(row, first_draw());
    }
  }

  /// How many registers of members a block should hold. A small model needs several, to keep the pipeline full.
  [[nodiscard]] virtual Index preferred_groups() const = 0;

  template <class T>
  [[nodiscard]] std::unique_ptr<Evaluator<T>> evaluator(Index groups) const {
    return make(groups, T{});
  }

 private:
  [[nodiscard]] virtual std::unique_ptr<Evaluator<float>> make(Index groups, float precision) const = 0;
  [[nodiscard]] virtual std::unique_ptr<Evaluator<double>> make(Index groups, double precision) const = 0;

  Index variables_;
  std::vector<NoiseRun> runs_;
  Sizes sizes_{variables_, variables_, 0};
  Rules rules_;
};

/// An Equation whose evaluators are Kernel<T, Model>(model, groups).
template <class Model, template <class, class> class Kernel>
class EquationOf final : public Equation {
 public:
  EquationOf(Model model, const std::vector<double>& noise) : Equation(noise), model_(std::move(model)) {
    if (Kernel<double, Model>::variables(model_) != variables() || variables() < 1)
      throw std::invalid_argument("The model needs at least one variable, and one noise amplitude for each.");
  }
  [[nodiscard]] const Model& model() const { return model_; }
  [[nodiscard]] Index preferred_groups() const override { return Kernel<double, Model>::preferred_groups(model_); }

 private:
  [[nodiscard]] std::unique_ptr<Evaluator<float>> make(Index groups, float /*precision*/) const override {
    return std::make_unique<Kernel<float, Model>>(model_, groups);
  }
  [[nodiscard]] std::unique_ptr<Evaluator<double>> make(Index groups, double /*precision*/) const override {
    return std::make_unique<Kernel<double, Model>>(model_, groups);
  }

  Model model_;
};

}  // namespace bamcafe
