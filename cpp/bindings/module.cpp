// The extension module. CMake builds it once for each instruction set, under the name BAMCAFE_MODULE.
#include <omp.h>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "arguments.hpp"

namespace {

/// A level needs every feature that -march=x86-64-v3 or -v4 lets the compiler use.
/// A virtual machine may hide any one of them.
std::string best_instruction_set() {
#if defined(__x86_64__)
  const auto has = [](unsigned leaf, unsigned in_ebx, unsigned in_ecx) {
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    return __get_cpuid_count(leaf, 0, &eax, &ebx, &ecx, &edx) && (ebx & in_ebx) == in_ebx && (ecx & in_ecx) == in_ecx;
  };
  const bool v2 = has(1, 0, bit_SSE3 | bit_SSSE3 | bit_SSE4_1 | bit_SSE4_2 | bit_POPCNT | bit_CMPXCHG16B) &&
                  has(0x80000001, 0, bit_LAHF_LM);
  // The builtin also asks whether the operating system saves the wide registers.
  const bool v3 = has(1, 0, bit_AVX | bit_FMA | bit_F16C | bit_MOVBE | bit_XSAVE | bit_OSXSAVE) &&
                  has(7, bit_AVX2 | bit_BMI | bit_BMI2, 0) && has(0x80000001, 0, bit_LZCNT) &&
                  __builtin_cpu_supports("avx2");
  const bool v4 = has(7, bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL, 0) &&
                  __builtin_cpu_supports("avx512f");
  if (v2 && v3) return v4 ? "v4" : "v3";
#endif
  return "baseline";
}

}  // namespace

PYBIND11_MODULE(BAMCAFE_MODULE, module) {
  using namespace bamcafe::bindings;
  bind_models(module);
  bind_programs(module);
  bind_simulate(module);
  bind_smoother(module);
  module.attr("register_bytes") = bamcafe::kRegisterBytes;
  // A forked child would wait for ever for the threads of its parent's pool.
  module.def("release_threads", [] { omp_pause_resource_all(omp_pause_soft); });
  // The cores that OpenMP binds its threads to, if it does. It has then confined the calling thread to the first place.
  module.def("bound_cores", [] {
    std::vector<int> cores;
    for (int place = 0; place < omp_get_num_places(); ++place) {
      const std::size_t first = cores.size();
      cores.resize(first + std::size_t(omp_get_place_num_procs(place)));
      omp_get_place_proc_ids(place, cores.data() + first);
    }
    return cores;
  });
  module.def("best_instruction_set", best_instruction_set);
}
