// Evaluators for the hand-written models.
#pragma once

#include <array>

#include "bamcafe/equation.hpp"
#include "bamcafe/models/ring.hpp"

namespace bamcafe {

/// For the models of lorenz96.hpp, whose sites give the pipeline enough independent work.
template <class T, class Model>
class RingKernel final : public Evaluator<T> {
 public:
  static Index variables(const Model& model) { return model.variables(); }
  static Index preferred_groups(const Model& /*model*/) { return 1; }
  RingKernel(const Model& model, Index /*groups*/) : model_(model), kept_(model.kept()) {}

  [[gnu::flatten]] void evaluate(const Lanes<T>* x, double /*time*/, Lanes<T>* dx, Lanes<T>* /*amplitude*/) override {
    model_.template drift<T>(x, kept_.data(), [=](Index first, Index sites, auto formula) {
      Walk<Lanes<T>> u(x + first, sites);
      u.go(0, sites, [&](Index i) { dx[first + i] = formula(i, u); });
    });
  }

  [[gnu::flatten]] Lanes<T>* advance(Lanes<T>* x, Lanes<T>* /*spare*/, double /*time*/,
                                     const Increment<T>& increment) override {
    model_.template drift<T>(x, kept_.data(), [&](Index first, Index sites, auto formula) {
      Lanes<T>* ring = x + first;
      Walk<Lanes<T>> u(ring, sites);
      increment.template in_parts<false>(first, first + sites, [&](Index from, Index to, auto moved) {
        u.go(from - first, to - first, [&](Index i) { ring[i] = moved(first + i, u[0], formula(i, u)); });
      });
    });
    return x;
  }

 private:
  const Model& model_;
  Buffer<Lanes<T>> kept_;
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
