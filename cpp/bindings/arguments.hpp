// What the binding files share: views of arrays, checks of their shapes, and the way back into Python.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <vector>

#include "bamcafe/integrator.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

void bind_models(py::module_& module);
void bind_programs(py::module_& module);
void bind_simulate(py::module_& module);
void bind_smoother(py::module_& module);

inline void require(bool condition, const std::string& otherwise) {
  if (!condition) throw std::invalid_argument(otherwise);
}

inline void require_shape(const py::array& array, std::initializer_list<Index> shape, const std::string& name) {
  require(array.ndim() == length(shape) && std::equal(shape.begin(), shape.end(), array.shape()),
          name + " has the wrong shape.");
}

inline void require_below(const std::vector<Index>& indices, Index limit, const std::string& name) {
  require(std::all_of(indices.begin(), indices.end(), [=](Index i) { return i >= 0 && i < limit; }),
          name + " is out of range.");
}

/// `rows` is over legs: the start, the step, the number of steps, whether the totals restart, whether the end is saved,
/// and the inputs. The result points into it.
inline std::vector<Leg> to_legs(const Array<double>& rows, Index inputs) {
  require(rows.ndim() == 2 && rows.shape(1) == 5 + inputs, "legs has the wrong shape.");
  std::vector<Leg> legs;
  legs.reserve(rows.shape(0));
  for (Index i = 0; i < rows.shape(0); ++i) {
    const double* at = rows.data(i, 0);
    require(at[2] >= 0 && at[2] < 0x1p53, "The number of steps is out of range.");
    legs.push_back({at[0], at[1], std::int64_t(at[2]), at[3] != 0, at[4] != 0, inputs > 0 ? at + 5 : nullptr});
  }
  require(legs.empty() || legs.back().saved, "The last leg must be saved.");
  return legs;
}

inline Index count_saved(const std::vector<Leg>& legs) {
  return std::count_if(legs.begin(), legs.end(), [](const Leg& leg) { return leg.saved; });
}

inline Stepping to_stepping(const std::string& scheme, const std::string& increments) {
  require(scheme == "euler" || scheme == "map" || scheme == "rk4", "The scheme is unknown.");
  require(increments == "gaussian" || increments == "matched", "The increments are unknown.");
  return {scheme == "rk4" ? Scheme::kRungeKutta4 : Scheme::kEuler,
          increments == "matched" ? Increments::kMatched : Increments::kGaussian};
}

/// Runs job(team) without the GIL. Ctrl-C stops it, and `progress`, unless it is None, hears the share that is done.
template <class Job>
void run_released(int threads, const py::object& progress, const Job& job) {
  require(threads >= 1, "threads must be at least 1.");
  Team team(threads, [&progress](double share) {
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (!progress.is_none()) progress(share);
  });
  try {
    const py::gil_scoped_release released;
    job(team);
  } catch (const Divergence& where) {
    PyErr_SetObject(PyExc_FloatingPointError, py::make_tuple(where.time, where.member, where.variable).ptr());
    throw py::error_already_set();
  }
}

}  // namespace bamcafe::bindings
