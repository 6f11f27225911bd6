// The extension module. CMake builds it once for each instruction set, under the name BAMCAFE_MODULE.
#include <omp.h>

#include "arguments.hpp"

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
  module.def("best_instruction_set", []() -> std::string {
#if defined(__x86_64__)
    // These also ask whether the operating system saves the wide registers.
    const bool v3 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2");
    const bool v4 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                    __builtin_cpu_supports("avx512cd") && __builtin_cpu_supports("avx512dq") &&
                    __builtin_cpu_supports("avx512vl");
    if (v3) return v4 ? "v4" : "v3";
#endif
    return "baseline";
  });
}
