// Ensemble runs and raw normal numbers, written into the caller's arrays.
#include "bamcafe/simulate.hpp"

#include "arguments.hpp"

namespace bamcafe::bindings {
namespace {

template <class T>
void simulate_into(Array<T> paths, const Equation& equation, const Array<T>& start, const Array<double>& leg_rows,
                   const std::vector<Index>& kept, const std::string& scheme, const std::string& increments,
                   std::uint64_t seed, std::uint32_t purpose, Index first_member, std::uint64_t cycle, int threads,
                   const py::object& progress) {
  require(start.ndim() == 2 && start.shape(0) > 0, "start has the wrong shape.");
  const Index members = start.shape(0);
  const auto legs = to_legs(leg_rows, equation.inputs());
  const Stepping stepping = to_stepping(scheme, increments);
  require_shape(start, {members, equation.variables()}, "start");
  require_shape(paths, {count_saved(legs), members, length(kept)}, "paths");
  require_below(kept, equation.rows(), "A kept variable");
  require(equation.outputs() == equation.variables(), "Expressions cannot be stepped.");
  T* out = paths.mutable_data();
  run_released(threads, progress, [&](Team& team) {
    simulate(equation, stepping, start.data(), members, legs, kept, {seed, purpose, cycle}, first_member, team, out);
  });
}

template <class T>
void bind_precision(py::module_& module) {
  module.def("simulate", &simulate_into<T>, py::arg("paths").noconvert(), py::arg("equation"), py::arg("start"),
             py::arg("legs"), py::arg("kept"), py::arg("scheme"), py::arg("increments"), py::arg("seed"),
             py::arg("purpose"), py::arg("first_member"), py::arg("cycle"), py::arg("threads"), py::arg("progress"));
}

}  // namespace

void bind_simulate(py::module_& module) {
  bind_precision<float>(module);
  bind_precision<double>(module);
  module.def("standard_normal", [](Index members, Index draws, std::uint64_t seed, std::uint32_t purpose,
                                   Index first_member, int threads) {
    Array<float> numbers({members, draws});
    float* out = numbers.mutable_data();
    run_released(threads, py::none(),
                 [&](Team& team) { standard_normal({seed, purpose, 0}, first_member, members, draws, team, out); });
    return numbers;
  });
}

}  // namespace bamcafe::bindings
