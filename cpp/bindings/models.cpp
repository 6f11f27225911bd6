// The built-in models. Each function takes the noise amplitude of every variable, then the model's own parameters.
#include <memory>

#include "arguments.hpp"
#include "bamcafe/models/gyre.hpp"
#include "bamcafe/models/kernels.hpp"
#include "bamcafe/models/lorenz96.hpp"
#include "bamcafe/models/small.hpp"

namespace bamcafe::bindings {
namespace {

using Noise = const std::vector<double>&;

template <template <class, class> class Kernel, class Model>
std::shared_ptr<Equation> equation(Noise noise, const Model& model) {
  return std::make_shared<EquationOf<Model, Kernel>>(model, noise);
}

SlowLayer slow_layer(Index sites, Index fast_per_site, double h, double c, double forcing) {
  require(sites > 0 && fast_per_site > 0, "The numbers of sites and of fast variables must be positive.");
  return {sites, fast_per_site, h * c / double(fast_per_site), forcing};
}

}  // namespace

void bind_models(py::module_& module) {
  const py::class_<Equation, std::shared_ptr<Equation>> type(module, "Equation", py::module_local());
  module.def("lorenz96", [](Noise noise, Index sites, double forcing, double damping, double advection) {
    return equation<RingKernel>(noise, Lorenz96{sites, forcing, damping, advection});
  });
  module.def("lorenz96_two_layer", [](Noise noise, Index sites, Index fast_per_site, double h, double c, double forcing,
                                      double b) {
    return equation<RingKernel>(noise, Lorenz96TwoLayer(slow_layer(sites, fast_per_site, h, c, forcing), c, b));
  });
  module.def("lorenz96_sp", [](Noise noise, Index sites, Index fast_per_site, double h, double c, double forcing,
                               double damping, double mean) {
    return equation<RingKernel>(noise, Lorenz96SP{slow_layer(sites, fast_per_site, h, c, forcing), damping, mean});
  });
  module.def("triad", [](Noise noise, double gamma1, double gamma2, double gamma3, double l12, double l13, double l23,
                         double interaction, double forcing) {
    return equation<SmallKernel>(noise, Triad{gamma1, gamma2, gamma3, l12, l13, l23, interaction, forcing});
  });
  module.def("triad_ou", [](Noise noise, double gamma1, double l12, double l13, double interaction, double forcing,
                            double damping2, double mean2, double damping3, double mean3) {
    return equation<SmallKernel>(noise,
                                 TriadOU{gamma1, l12, l13, interaction, forcing, damping2, mean2, damping3, mean3});
  });
  module.def("recharge_oscillator", [](Noise noise, double damping_t, double damping_h, double frequency) {
    return equation<SmallKernel>(noise, RechargeOscillator{damping_t, damping_h, frequency});
  });
  module.def("double_gyre",
             [](Noise noise, Index points, double friction, double wind, double advection, double froude) {
               require(points > 2 && points < 1 << 16 && ((points - 1) & (points - 2)) == 0,
                       "points must be a power of 2, plus 1.");
               const DoubleGyre model{points, friction, wind, advection, froude};
               auto gyre = equation<GyreKernel>(noise, model);
               gyre->complete(gyre->sizes(), model.walls());
               return gyre;
             });
}

}  // namespace bamcafe::bindings
