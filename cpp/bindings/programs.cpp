// Register programs. An operand arrives as (space, index, offset), and an instruction as (operation, result, inputs).
#include <memory>
#include <tuple>

#include "arguments.hpp"
#include "bamcafe/program/compiled.hpp"
#include "bamcafe/program/interpreter.hpp"

namespace bamcafe::bindings {
namespace {

using PlainOperand = std::tuple<std::string, Index, Index>;
using Listing = std::vector<std::tuple<std::string, PlainOperand, std::vector<PlainOperand>>>;

/// An unknown name gives the number after the last, which Program::validate refuses.
template <class Names>
std::uint8_t number_of(const std::string& name, const Names& names) {
  return static_cast<std::uint8_t>(std::find(names.begin(), names.end(), name) - names.begin());
}

Operand to_operand(const PlainOperand& plain) {
  return {Space{number_of(std::get<0>(plain), kSpaceNames)}, std::get<1>(plain), std::get<2>(plain)};
}

std::vector<Instruction> to_instructions(const Listing& listing) {
  std::vector<Instruction> instructions;
  for (const auto& [name, result, inputs] : listing) {
    instructions.push_back({Op{number_of(name, kOpNames)}, to_operand(result), {}});
    for (const PlainOperand& input : inputs) instructions.back().inputs.push_back(to_operand(input));
  }
  return instructions;
}

template <class Value>
Value optional(const py::kwargs& given, const char* name, const Value& otherwise = {}) {
  return given.contains(name) ? given[name].cast<Value>() : otherwise;
}

Rules to_rules(const py::kwargs& given) {
  Rules rules;
  rules.totals = optional<std::vector<Index>>(given, "totals");
  rules.expressions = optional<std::shared_ptr<Equation>>(given, "expressions");
  for (const auto& [row, low, high] : optional<std::vector<std::tuple<Index, double, double>>>(given, "bounds"))
    rules.bounds.push_back({row, low, high});
  for (const auto& terms : optional<std::vector<std::vector<std::pair<Index, Index>>>>(given, "sources")) {
    rules.sources.emplace_back();
    for (const auto& [variable, amplitude] : terms) rules.sources.back().terms.push_back({variable, amplitude});
  }
  for (const auto& [name, rows] : optional<std::vector<std::pair<std::string, std::vector<Index>>>>(given, "laws"))
    rules.laws.push_back({Law{number_of(name, kLawNames)}, rows});
  return rules;
}

/// The keywords are the optional fields of `Program` and `Rules`.
std::shared_ptr<Equation> make(const std::vector<double>& noise, Index fields, Index sites, Index temporaries,
                               const std::vector<double>& scalars, const Listing& of_time, const Listing& drift,
                               const Listing& varying_noise, const py::kwargs& given) {
  Program program{fields,
                  sites,
                  temporaries,
                  scalars,
                  to_instructions(of_time),
                  to_instructions(drift),
                  to_instructions(varying_noise)};
  program.outputs = optional(given, "outputs", fields);
  program.amplitudes = optional(given, "amplitudes", fields);
  program.known = optional<std::vector<Index>>(given, "known");
  program.rows = optional<Index>(given, "rows", 1);
  const auto [down, across] = optional<std::pair<std::string, std::string>>(given, "edges", {"periodic", "periodic"});
  program.edges = {Edge{number_of(down, kEdgeNames)}, Edge{number_of(across, kEdgeNames)}};
  for (const auto& [field, offset] : optional<std::vector<std::pair<Index, Index>>>(given, "lines"))
    program.lines.push_back({field, offset});
  for (const Listing& listing : optional<std::vector<Listing>>(given, "kept"))
    program.kept.push_back(to_instructions(listing));
  auto equation = std::make_shared<EquationOf<Program, Interpreter>>(program, noise);
  const Index inputs = std::max<Index>(length(program.known) - 1, 0);
  const Index rows = program.rows, points = rows * sites;
  equation->complete({program.outputs * points, program.amplitudes * points, inputs, rows > 1 ? fields : 1, rows},
                     to_rules(given));
  return equation;
}

/// The same equation, run by the functions of `MachineCode` at these addresses. The caller keeps their code alive.
std::shared_ptr<Equation> compiled(const Equation& equation, Index itemsize, Index scratch,
                                   const std::vector<std::uintptr_t>& addresses) {
  const auto* typed = dynamic_cast<const EquationOf<Program, Interpreter>*>(&equation);
  require(typed != nullptr && addresses.size() == 3 + typed->model().kept.size(), "The code is for another program.");
  const Program& program = typed->model();
  const Index points = program.rows * program.sites;
  std::vector<double> amplitudes, by_field(program.fields);
  for (const NoiseRun& run : equation.noise()) amplitudes.insert(amplitudes.end(), run.count, run.amplitude);
  for (Index field = 0; field < program.fields; ++field) by_field[field] = amplitudes[field * points];
  std::vector<MachineCode::Function> functions(addresses.size());
  std::transform(addresses.begin(), addresses.end(), functions.begin(),
                 bit_cast<MachineCode::Function, std::uintptr_t>);
  const MachineCode code{program,      by_field,     length(equation.rules().sources) / points,
                         itemsize,     scratch,      functions[0],
                         functions[1], functions[2], {functions.begin() + 3, functions.end()}};
  auto result = std::make_shared<EquationOf<MachineCode, Compiled>>(code, amplitudes);
  result->complete(equation.sizes(), equation.rules());
  return result;
}

/// Of the loop that the interpreter would run, for machine code to call.
std::uintptr_t address_of(const std::string& name, const std::vector<bool>& are_scalars, Index itemsize) {
  Instruction instruction{Op{number_of(name, kOpNames)}, {}, {}};
  require(std::size_t(instruction.op) < kOpNames.size() && length(are_scalars) == arity(instruction.op),
          "No such operation.");
  for (const bool scalar : are_scalars)
    instruction.inputs.push_back({scalar ? Space::kScalar : Space::kTemporary, 0, 0});
  return itemsize == 8 ? bit_cast<std::uintptr_t>(operation<double>(instruction))
                       : bit_cast<std::uintptr_t>(operation<float>(instruction));
}

}  // namespace

void bind_programs(py::module_& module) {
  module.def("program", &make);
  module.def("compiled", &compiled);
  module.def("address_of", &address_of);
#if defined(__FP_FAST_FMA) || defined(__FMA__) || defined(__aarch64__)
  module.attr("fuses_products") = true;
#else
  module.attr("fuses_products") = false;
#endif
}

}  // namespace bamcafe::bindings
