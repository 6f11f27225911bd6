// The wind-driven quasi-geostrophic ocean of Sakov and Oke (2008).
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/lanes.hpp"
#include "bamcafe/models/sine_transform.hpp"

namespace bamcafe {

/// q_t = -psi_x - advection J(psi, q) - friction Lap^3 psi - wind sin(2 pi y), where q = Lap psi - froude psi.
///
/// The variables are psi on the unit square, row by row, with the walls. There psi, Lap psi and Lap^2 psi are zero.
struct DoubleGyre {
  Index points;  // along a side: a power of 2, plus 1
  double friction, wind, advection, froude;

  /// As bounds, they hold whatever a start or an analysis gives them.
  [[nodiscard]] Rules walls() const {
    Rules rules;
    for (Index site = 0, n = points - 1; site < points * points; ++site)
      if (site / points % n == 0 || site % points % n == 0) rules.bounds.push_back({site, 0, 0});
    return rules;
  }
};

/// Goes up the rows once, through the stencils, a sine transform along x and the elimination along y, and then down
/// them once. Only the state and the drift are whole fields: all else is a few rows, which stay in the cache.
template <class T, class Model>
class GyreKernel final : public Evaluator<T> {
 public:
  static Index variables(const Model& model) { return model.points * model.points; }
  static Index preferred_groups(const Model& /*model*/) { return 1; }

  GyreKernel(const Model& model, Index /*groups*/)
      : n_(model.points - 1),
        transform_(n_),
        psi_(5, n_),
        vorticity_(4, n_),
        diffusion_(3, n_),
        modes_(n_ + 1),
        wind_(n_),
        pivots_(n_ * n_) {
    // The stencils and the solve count in cells. `scale` makes up for that, and for the two transforms.
    const double h = 1 / double(n_), scale = -2 * h * h * h;
    beta_ = T(scale / (2 * h));
    advection_ = T(scale * model.advection / (12 * std::pow(h, 4)));
    friction_ = T(scale * model.friction / std::pow(h, 6));
    for (Index y = 1; y < n_; ++y) wind_[y] = T(scale * model.wind * std::sin(2 * kPi * double(y) * h));
    // Mode k obeys u[y - 1] + diagonal u[y] + u[y + 1] = r[y].
    for (Index k = 1; k < n_; ++k) {
      const double diagonal = 2 * std::cos(kPi * double(k) * h) - 4 - model.froude * h * h;
      double pivot = 0;
      for (Index y = 1; y < n_; ++y) {
        pivot = 1 / (diagonal - pivot);
        pivots_[y * n_ + k] = T(pivot);
      }
    }
  }

  void evaluate(const Lanes<T>* x, double /*time*/, Lanes<T>* dx, Lanes<T>* /*amplitude*/) override {
    const Index n = n_, width = n + 1;
    Lanes<T>* modes = modes_.data();
    std::fill_n(dx, width, Lanes<T>{});
    std::fill_n(dx + n * width, width, Lanes<T>{});
    for (Index y = -2; y < n; ++y) {  // each Laplacian runs one row ahead of the next
      if (inside(y + 3)) std::copy_n(x + (y + 3) * width + 1, n - 1, psi_[y + 3] + 1);
      if (inside(y + 2)) laplacian(psi_, y + 2, vorticity_[y + 2]);
      if (inside(y + 1)) laplacian(vorticity_, y + 1, diffusion_[y + 1]);
      if (!inside(y)) continue;
      tendency(y, modes);
      transform_(modes, modes);
      Lanes<T>* row = dx + y * width;
      const T* pivot = &pivots_[y * n];
      for (Index k = 1; k < n; ++k) row[k] = pivot[k] * (modes[k] - row[k - width]);
    }
    std::fill_n(modes, width, Lanes<T>{});
    for (Index y = n - 1; y > 0; --y) {
      Lanes<T>* row = dx + y * width;
      const T* pivot = &pivots_[y * n];
      for (Index k = 1; k < n; ++k) modes[k] = row[k] - pivot[k] * modes[k];
      transform_(modes, row);
      row[0] = row[n] = Lanes<T>{};
    }
  }

 private:
  /// The latest few rows of a field. The walls are never written, so they are zero.
  class Rows {
   public:
    Rows(Index count, Index n) : count_(count), n_(n), values_((count + 1) * (n + 1)) {}
    Lanes<T>* operator[](Index y) { return &values_[(y == 0 || y == n_ ? count_ : y % count_) * (n_ + 1)]; }

   private:
    Index count_, n_;
    Buffer<Lanes<T>> values_;
  };

  [[nodiscard]] bool inside(Index y) const { return y > 0 && y < n_; }

  void laplacian(Rows& field, Index y, Lanes<T>* __restrict out) const {
    const Lanes<T>*south = field[y - 1], *here = field[y], *north = field[y + 1];
    for (Index i = 1, n = n_; i < n; ++i) out[i] = (south[i] + north[i]) + (here[i - 1] + here[i + 1]) - T(4) * here[i];
  }

  /// A row of q_t. J(psi, psi) is zero, so the vorticity stands for q.
  void tendency(Index y, Lanes<T>* __restrict out) {
    const Lanes<T>*as = psi_[y - 1], *a = psi_[y], *an = psi_[y + 1];
    const Lanes<T>*bs = vorticity_[y - 1], *b = vorticity_[y], *bn = vorticity_[y + 1];
    const T beta = beta_, advection = advection_, friction = friction_, wind = wind_[y];
    laplacian(diffusion_, y, out);
    // Arakawa's (1966) J(a, b) is the mean of a_x b_y - a_y b_x, (a b_y - b a_y)_x and (b a_x - a b_x)_y.
    const auto flux_x = [&](Index i) { return a[i] * (bn[i] - bs[i]) - b[i] * (an[i] - as[i]); };
    Lanes<T> west{}, middle = flux_x(1);
    for (Index i = 1, n = n_; i < n; ++i) {
      const auto along = [i](const Lanes<T>* row) { return row[i + 1] - row[i - 1]; };
      const Lanes<T> east = flux_x(i + 1);
      const Lanes<T> jacobian = (along(a) * (bn[i] - bs[i]) - (an[i] - as[i]) * along(b)) + (east - west) +
                                (bn[i] * along(an) - an[i] * along(bn)) - (bs[i] * along(as) - as[i] * along(bs));
      out[i] = wind + beta * along(a) + friction * out[i] + advection * jacobian;
      west = middle;
      middle = east;
    }
  }

  Index n_;  // cells along a side
  SineTransform<T> transform_;
  Rows psi_, vorticity_, diffusion_;  // psi, Lap psi and Lap^2 psi
  Buffer<Lanes<T>> modes_;
  std::vector<T> wind_, pivots_;  // [y] and [y][mode]
  T beta_, advection_, friction_;
};

}  // namespace bamcafe
