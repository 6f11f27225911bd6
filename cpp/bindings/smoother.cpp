// The smoother, which Python drives through a record some rows at a time.
#include "bamcafe/smoother.hpp"

#include <array>
#include <memory>
#include <optional>
#include <utility>

#include "arguments.hpp"

namespace bamcafe::bindings {
namespace {

using PlainSparse = std::vector<std::vector<std::pair<Index, double>>>;

Sparse to_sparse(const PlainSparse& plain, Index columns) {
  Sparse sparse;
  for (const auto& row : plain) {
    sparse.rows.emplace_back();
    for (const auto& [index, weight] : row) {
      require(index >= 0 && index < columns, "An index of a sparse matrix is out of range.");
      sparse.rows.back().push_back({index, weight});
    }
  }
  return sparse;
}

/// `given` is None, or a Localization of assimilation/localization.py.
Localization to_localization(const py::object& given, Index variables, const Observer& observer) {
  if (given.is_none()) return {};
  const auto indices = [&](const char* name, Index limit) {
    auto found = given.attr(name).cast<std::vector<Index>>();
    require_below(found, limit, name);
    return found;
  };
  const auto period = given.attr("period").cast<std::vector<double>>();
  const auto places = [&](const char* name, Index count) {
    const auto array = given.attr(name).cast<Array<double>>();
    require_shape(array, {count, length(period)}, name);
    Places found = Eigen::Map<const Places>(array.data(), count, length(period));
    require(found.allFinite(), "A position is not finite.");
    return found;
  };
  const Index count = length(given.attr("centres").cast<py::sequence>());
  Domains domains{
      std::vector<std::vector<Index>>(count), places("centres", count),
      places("half_widths", count),           Eigen::Map<const Eigen::VectorXd>(period.data(), length(period)),
      given.attr("radius").cast<double>(),    given.attr("is_boxcar").cast<bool>()};
  const auto rows = indices("rows", variables), domain_of = indices("domains", count);
  require(rows.size() == domain_of.size(), "Each row needs its domain.");
  for (Index i = 0; i < length(rows); ++i) domains.variables[domain_of[i]].push_back(rows[i]);
  Anchors anchors{indices("columns", observer.columns()), {}, indices("order", observer.columns())};
  anchors.places = places("anchors", length(anchors.columns));
  const bool is_scattered = !observer.field().rows.empty();
  require(domains.radius > 0 && !period.empty() && anchors.columns.empty() == is_scattered &&
              (!is_scattered || period.size() <= 2),
          "The localisation does not suit the record.");
  return {std::move(domains), std::move(anchors)};
}

/// `given` is None, or the ensemble's row for each site, over (y, x).
ScatteredField to_field(const py::object& given, Index variables) {
  if (given.is_none()) return {};
  const auto array = given.cast<Array<Index>>();
  require(array.ndim() == 2 && array.size() > 0, "A scattered field has two axes.");
  ScatteredField field{{array.data(), array.data() + array.size()}, array.shape(1)};
  require_below(field.rows, variables, "A site's row");
  return field;
}

/// The places of a scattered record's values, each of which is on the field.
const double* checked_places(const std::optional<Array<double>>& places, const Array<double>& values,
                             const ScatteredField& field) {
  require(places.has_value() != field.rows.empty(), "Places go with a scattered field.");
  if (!places) return nullptr;
  require_shape(*places, {values.shape(0), values.shape(1), 2}, "places");
  for (Index i = 0; i < values.size(); ++i) {
    const double y = places->data()[2 * i], x = places->data()[2 * i + 1];
    const bool is_inside = y >= 0 && y < double(field.height()) && x >= 0 && x < double(field.width);
    if (!std::isnan(values.data()[i]) && !is_inside) throw std::invalid_argument("A place is outside the field.");
  }
  return places->data();
}

template <class T>
Array<T> by_member(const Matrix<T>& state, Index variables) {
  Array<T> array({state.columns(), variables});
  Eigen::Map<typename Matrix<T>::Dense>(array.mutable_data(), state.columns(), variables) =
      state.view().topRows(variables).transpose();
  return array;
}

template <class T>
void set_by_member(Matrix<T>& state, Index variables, const Array<T>& array) {
  require_shape(array, {state.columns(), variables}, "state");
  state.view().topRows(variables) =
      Eigen::Map<const typename Matrix<T>::Dense>(array.data(), state.columns(), variables).transpose();
}

SmootherSettings to_settings(const py::kwargs& given, const Equation& equation) {
  SmootherSettings settings;
  const auto read = [&](const char* name, auto& into) { into = given[name].cast<std::decay_t<decltype(into)>>(); };
  settings.variables = equation.variables();
  read("members", settings.members);
  read("lag", settings.lag);
  read("trajectories", settings.trajectories);
  read("kept", settings.kept);
  read("inflation", settings.inflation);
  read("seed", settings.seed);
  read("model_purpose", settings.model_purpose);
  read("perturbation_purpose", settings.perturbation_purpose);
  read("threads", settings.threads);
  const auto method = given["method"].cast<std::string>();
  settings.method = method == "perturbed" ? Method::kPerturbed : Method::kSquareRoot;
  settings.particles = method == "particle";
  read("iterates", settings.iterates);
  for (const auto& [factor, slack] : given["limits"].cast<std::vector<std::pair<double, double>>>())
    settings.limits.push_back({factor, slack});
  settings.stepping = to_stepping(given["scheme"].cast<std::string>(), given["increments"].cast<std::string>());
  require(settings.variables > 0 && settings.members > 1 && settings.lag >= 0 && settings.threads > 0 &&
              settings.trajectories >= 0 && settings.trajectories <= settings.members,
          "A size of the smoother is out of range.");
  require_below(settings.kept, equation.rows(), "A kept variable");
  return settings;
}

/// move(state, legs, purpose, cycle) gives the (member, variable) ensemble after the legs, or None if it diverges.
template <class T>
typename Propagator<T>::External to_external(const py::object& move, const Equation& equation) {
  if (move.is_none()) return {};
  return [call = move, &equation](Matrix<T>& state, const Leg* legs, Index count, const StreamKey& key) {
    const py::gil_scoped_acquire gil;
    Array<double> rows({count, 5 + equation.inputs()});
    for (Index i = 0; i < count; ++i) {
      const auto [start, dt, steps, restarts, saved, inputs] = legs[i];
      const std::array<double, 5> numbers{start, dt, double(steps), double(restarts), double(saved)};
      std::copy_n(inputs, equation.inputs(), std::copy(numbers.begin(), numbers.end(), rows.mutable_data(i, 0)));
    }
    const py::object moved = call(by_member(state, equation.variables()), rows, key.purpose, key.cycle);
    if (moved.is_none()) throw Divergence(legs[count - 1].end(), 0, 0);
    set_by_member(state, equation.variables(), moved.cast<Array<T>>());
  };
}

template <class T>
std::unique_ptr<Smoother<T>> make(const std::shared_ptr<Equation>& equation, const PlainSparse& weights,
                                  const std::optional<Array<double>>& correlation, const py::object& localization,
                                  const py::kwargs& given) {
  require(equation && equation->outputs() == equation->variables(), "The smoother needs a model.");
  const SmootherSettings settings = to_settings(given, *equation);
  const Index columns = length(weights);
  require(settings.limits.empty() || length(settings.limits) == columns, "Each column needs its limit.");
  Eigen::MatrixXd matrix;
  if (correlation) {
    require_shape(*correlation, {columns, columns}, "correlation");
    matrix = Eigen::Map<const Eigen::MatrixXd>(correlation->data(), columns, columns);
  }
  Observer observer(to_sparse(weights, equation->rows()), matrix, settings.members,
                    to_field(given["field"], equation->first_draw()));
  Localization local = to_localization(localization, equation->rows(), observer);
  return std::make_unique<Smoother<T>>(equation, settings, std::move(observer), std::move(local),
                                       to_external<T>(given["move"], *equation));
}

/// The arrays (samples, mean, std) that describe an ensemble at several times.
template <class T>
class Summaries {
 public:
  Summaries(const py::tuple& arrays, Index rows, const SmootherSettings& settings)
      : kept_(length(settings.kept)),
        trajectories_(settings.trajectories),
        first_{view(arrays[0], {rows, trajectories_, kept_}), view(arrays[1], {rows, kept_}),
               view(arrays[2], {rows, kept_})} {}

  Summary<T> operator[](Index row) const {
    return {first_.samples + row * trajectories_ * kept_, first_.mean + row * kept_, first_.std + row * kept_};
  }

 private:
  static T* view(const py::object& given, std::initializer_list<Index> shape) {
    require(py::isinstance<Array<T>>(given), "A result array has the wrong type or order.");
    auto array = py::reinterpret_borrow<Array<T>>(given);
    require_shape(array, shape, "A result array");
    return array.mutable_data();
  }

  Index kept_, trajectories_;
  Summary<T> first_;
};

/// `smoothed` has a row for each time that leaves the lag window during these cycles.
/// Returns the innovations, their expected sizes, the log-likelihoods, the effective sizes, the inflation, and what was
/// skipped.
template <class T>
py::tuple run(Smoother<T>& smoother, const Array<double>& leg_rows, const Array<double>& values,
              const Array<double>& error_std, const std::optional<Array<double>>& places,
              const py::tuple& filtered_arrays, const py::tuple& smoothed_arrays, const py::object& progress) {
  const SmootherSettings& settings = smoother.settings();
  const auto legs = to_legs(leg_rows, smoother.inputs());
  const Index rows = count_saved(legs), columns = smoother.columns();
  const Index waiting = std::clamp<Index>(settings.lag - smoother.cycles(), 0, rows);
  require_shape(values, {rows, columns}, "values");
  require_shape(error_std, {rows, columns}, "error_std");
  const Summaries<T> filtered(filtered_arrays, rows, settings), smoothed(smoothed_arrays, rows - waiting, settings);
  Array<double> innovation({rows, columns}), innovation_std({rows, columns}), log_likelihood(rows),
      effective_size(rows), inflation(rows);
  Array<bool> skipped({rows, columns});
  double* factors = inflation.mutable_data();
  bool* left_out = skipped.mutable_data();
  const ObservedRow first{values.data(), error_std.data(), innovation.mutable_data(), innovation_std.mutable_data(),
                          checked_places(places, values, smoother.field())};
  double* likelihoods = log_likelihood.mutable_data();
  double* sizes = effective_size.mutable_data();
  const Leg* leg = legs.data();
  std::atomic<Index> done{0};  // the integrator reports its share of one leg, which is of no use here
  const py::cpp_function report([&](double /*share*/) { progress(double(done) / double(rows)); });
  run_released(settings.threads, progress.is_none() ? progress : py::object(report), [&](Team& team) {
    for (Index i = 0; i < rows; done = ++i) {
      const Index at = i * columns;
      const ObservedRow row{first.values + at, first.error_std + at, first.innovation + at, first.innovation_std + at,
                            places ? first.places + 2 * at : nullptr};
      likelihoods[i] = smoother.cycle(leg, row, filtered[i], smoothed[std::max<Index>(i - waiting, 0)], team);
      sizes[i] = smoother.effective_size();
      factors[i] = smoother.inflation();
      for (Index column = 0; column < columns; ++column) left_out[at + column] = smoother.skipped(column);
      while (!leg->saved) ++leg;
      ++leg;
    }
  });
  return py::make_tuple(innovation, innovation_std, log_likelihood, effective_size, inflation, skipped);
}

/// The number of times that later observations can still change.
template <class T>
Index pending(const Smoother<T>& smoother) {
  return std::min(smoother.settings().lag, smoother.cycles());
}

/// Calls visit(value in the window, time, member, variable) for the pending times, oldest first.
template <class T, class Visit>
void visit_window(Smoother<T>& smoother, const Visit& visit) {
  for (Index time = 0; time < pending(smoother); ++time) {
    for (Index i = 0; i < length(smoother.settings().kept); ++i) {
      T* members = smoother.past(smoother.cycles() - pending(smoother) + time, i);
      for (Index member = 0; member < smoother.settings().members; ++member) visit(members[member], time, member, i);
    }
  }
}

template <class T>
void bind_precision(py::module_& module, const char* name) {
  using Self = Smoother<T>;
  py::class_<Self>(module, name, py::module_local())
      .def(py::init(&make<T>))
      .def("run", &run<T>)
      .def_property_readonly("cycles", &Self::cycles)
      .def("describe_pending",
           [](Self& self, const py::tuple& arrays) {
             const Summaries<T> out(arrays, pending(self), self.settings());
             for (Index time = 0; time < pending(self); ++time)
               self.describe(self.cycles() - pending(self) + time, out[time]);
           })
      .def_property(
          "state", [](Self& self) { return by_member(self.state(), self.settings().variables); },
          [](Self& self, const Array<T>& state) { set_by_member(self.state(), self.settings().variables, state); })
      .def_property(
          "memory",
          [](Self& self) {
            const auto memory = self.memory();
            return Array<double>(length(memory), memory.data());
          },
          [](Self& self, const Array<double>& memory) {
            self.remember({memory.data(), memory.data() + memory.size()});
          })
      .def("window",
           [](Self& self) {
             Array<T> window({pending(self), self.settings().members, length(self.settings().kept)});
             auto at = window.template mutable_unchecked<3>();
             visit_window(self, [&](T value, auto... index) { at(index...) = value; });
             return window;
           })
      .def("restore_window", [](Self& self, Index cycles, const Array<T>& window) {
        const SmootherSettings& settings = self.settings();
        require_shape(window, {std::min(settings.lag, cycles), settings.members, length(settings.kept)}, "window");
        self.resume(cycles);
        const auto at = window.template unchecked<3>();
        visit_window(self, [&](T& value, auto... index) { value = at(index...); });
      });
}

}  // namespace

void bind_smoother(py::module_& module) {
  bind_precision<float>(module, "Smoother32");
  bind_precision<double>(module, "Smoother64");
}

}  // namespace bamcafe::bindings
