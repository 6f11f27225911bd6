// What the integrator knows of a model.
#pragma once

#include <array>
#include <cmath>
#include <memory>
#include <stdexcept>
#include <utility>
#include <vector>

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
};

/// The Ito equation dx = drift(x, t) dt + noise(x, t) dW.
class Equation {
 public:
  /// Consecutive variables with one noise amplitude, which is NaN if the evaluator gives it.
  struct NoiseRun {
    Index first, count;
    double amplitude;
  };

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

/// For the models of lorenz96.hpp, whose sites give the pipeline enough independent work.
template <class T, class Model>
class RingKernel final : public Evaluator<T> {
 public:
  static Index variables(const Model& model) { return model.variables(); }
  static Index preferred_groups(const Model& /*model*/) { return 1; }
  RingKernel(const Model& model, Index /*groups*/) : model_(model) {}

  [[gnu::flatten]] void evaluate(const Lanes<T>* x, double /*time*/, Lanes<T>* dx, Lanes<T>* /*amplitude*/) override {
    model_.template drift<T>(x, dx);
  }

 private:
  Model model_;
};

/// For the models of small.hpp.
template <class T, class Model>
class SmallKernel final : public Evaluator<T> {
 public:
  static Index variables(const Model& /*model*/) { return Model::kVariables; }
  static Index preferred_groups(const Model& /*model*/) { return 16; }
  SmallKernel(const Model& model, Index groups) : model_(model), groups_(groups) {}

  void evaluate(const Lanes<T>* x, double /*time*/, Lanes<T>* dx, Lanes<T>* /*amplitude*/) override {
    const Model model = model_;  // a local copy cannot alias `dx`, so its parameters stay in registers
    const Index groups = groups_;
    for (Index group = 0; group < groups; ++group) {
      std::array<Lanes<T>, Model::kVariables> point;
      for (Index i = 0; i < length(point); ++i) point[i] = x[i * groups + group];
      const auto drift = model.template drift<T>(point);
      for (Index i = 0; i < length(point); ++i) dx[i * groups + group] = drift[i];
    }
  }

 private:
  Model model_;
  Index groups_;
};

}  // namespace bamcafe
