// Register programs. An operand arrives as (space, index, offset), and an instruction as (operation, result, inputs).
#include <memory>
#include <tuple>

#include "arguments.hpp"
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

}  // namespace

void bind_programs(py::module_& module) {
  module.def("program",
             [](const std::vector<double>& noise, Index fields, Index sites, Index temporaries,
                const std::vector<double>& scalars, const Listing& of_time, const Listing& drift,
                const Listing& varying_noise) -> std::shared_ptr<Equation> {
               Program program{fields,
                               sites,
                               temporaries,
                               scalars,
                               to_instructions(of_time),
                               to_instructions(drift),
                               to_instructions(varying_noise)};
               return std::make_shared<EquationOf<Program, Interpreter>>(std::move(program), noise);
             });
}

}  // namespace bamcafe::bindings
