// What the integrator knows of a model.
#pragma once

#include <cmath>
#include <memory>
#include <stdexcept>
#include <utility>
#include <vector>

#include "bamcafe/increment.hpp"
#include "bamcafe/lanes.hpp"

namespace bamcafe {

/// Evaluates a model on a block of members, laid out [variable][group] with one register in each place.
/// It may hold scratch memory, so each thread has its own.
template <class T>
class Evaluator {
 public:
  virtual ~Evaluator() = default;
  /// Sets the drift `dx` and, unless `amplitude` is null, the noise of the variables whose noise varies.
  virtual void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) = 0;
  /// Takes a whole Euler step in place, with no pass through memory for the drift, or says that it cannot.
  virtual bool advance(Lanes<T>* /*x*/, const Increment<T>& /*increment*/) { return false; }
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
};

/// An Equation whose evaluators are Kernel<T, Model>(model, groups).
template <class Model, template <class, class> class Kernel>
class EquationOf final : public Equation {
 public:
  EquationOf(Model model, const std::vector<double>& noise) : Equation(noise), model_(std::move(model)) {
    if (Kernel<double, Model>::variables(model_) != variables() || variables() < 1)
      throw std::invalid_argument("The model needs at least one variable, and one noise amplitude for each.");
  }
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
