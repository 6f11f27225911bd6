// Runs a program that python/bamcafe_ext/models/equations/codegen.py has turned into machine code.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/program/program.hpp"
#include "bamcafe/program/scalars.hpp"
#include "bamcafe/program/sweep.hpp"

namespace bamcafe {

struct MachineCode {
  /// It computes one row. `in` points to each line, and `out` to each field. `sizes` holds dt, its root, and that root
  /// times each field's noise. `draws` is [field or source][register], and `scratch` is [row][register], where a row
  /// has `registers`. The draws are normal floats, or the words that `matched` reads.
  using Function = void (*)(const void* in, const void* out, const void* scalars, const void* sizes, const void* draws,
                            const MatchedDraw* matched, void* scratch, Index registers);

  Program program;
  std::vector<double> amplitudes;  // by field
  Index sources, itemsize, scratch;
  Function step, drift, noise;  // it has either a whole Euler step, or the other two
  std::vector<Function> kept;
};

template <class T, class Model = MachineCode>
class Compiled final : public Evaluator<T> {
 public:
  static Index variables(const MachineCode& code) { return code.program.variables(); }

  /// The code for a row of sites has its offsets built in, in registers. Other blocks are as large as the L1 cache
  /// allows.
  static Index preferred_groups(const MachineCode& code) {
    const Index registers = 3 * code.program.fields + code.scratch + code.sources;
    const Index most = code.program.of_time.empty() ? 16 : 48;  // these are found anew for each block
    return code.program.sites > 1 ? 1 : std::clamp<Index>(kCacheBytes / (registers * kRegisterBytes), 2, most);
  }

  Compiled(const MachineCode& code, Index groups)
      : code_(code),
        size_(code.program.sites * groups),
        scalars_(code.program),
        sweep_(code.program, size_),
        scratch_(code.scratch * size_),
        out_(code.program.amplitudes),
        sizes_(2 + code.program.fields),
        draws_(code.sources) {
    if (code.itemsize != sizeof(T)) throw std::invalid_argument("The code is for another precision.");
    for (Index field = 0; field < code.program.fields; ++field) draws_ += Index{code_.amplitudes[field] != 0};
  }

  void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) override {
    if (code_.drift == nullptr) throw std::invalid_argument("The code is for another scheme.");
    scalars_.set_time(time);
    sweep(x, [&](Lines lines, Index place) {
      call(code_.drift, lines, dx + place, code_.program.fields);
      if (amplitude != nullptr) call(code_.noise, lines, amplitude + place, code_.program.amplitudes);
    });
  }

  Lanes<T>* advance(Lanes<T>* x, Lanes<T>* spare, double time, const Increment<T>& increment) override {
    if (code_.step == nullptr) return nullptr;
    scalars_.set_time(time);
    if (sizes_[0] != increment.dt || root_dt_ != increment.root_dt) {
      sizes_[0] = increment.dt;
      sizes_[1] = T(root_dt_ = increment.root_dt);
      for (Index field = 0; field < code_.program.fields; ++field)
        sizes_[2 + field] = T(root_dt_ * code_.amplitudes[field]);
    }
    sweep(x, [&, fields = code_.program.fields, count = draws_ * size_](Lines lines, Index place) {
      if (MatchedStream<T>* matched = increment.matched)
        return call(code_.step, lines, spare + place, fields, matched->take(count), &matched->draw());
      call(code_.step, lines, spare + place, fields, count > 0 ? increment.noise.take_all(count * kLanes<T>) : nullptr);
    });
    return spare;
  }

  void choose(RowRange rows, bool continues) override { sweep_.choose(rows, continues); }
  void know(const double* inputs, double latest) override { scalars_.know(inputs, latest); }

 private:
  static constexpr Index kCacheBytes = Index{20} << 10;

  using Lines = typename Sweep<T>::Lines;

  template <class Visit>
  void sweep(const Lanes<T>* x, const Visit& visit) {
    sweep_.run(x, [&](Index stage, Lines lines, Lanes<T>* out) { call(code_.kept[stage], lines, out, 1); }, visit);
  }

  void call(MachineCode::Function function, Lines lines, Lanes<T>* out, Index outputs, const void* draws = nullptr,
            const MatchedDraw* matched = nullptr) {
    for (Index field = 0; field < outputs; ++field) out_[field] = out + field * code_.program.rows * size_;
    function(static_cast<const void*>(lines), static_cast<const void*>(out_.data()), scalars_.data(), sizes_.data(),
             draws, matched, scratch_.data(), size_);
  }

  const MachineCode& code_;
  Index size_;  // registers in a row
  Scalars<T> scalars_;
  Sweep<T> sweep_;
  Buffer<Lanes<T>> scratch_;
  Buffer<const void*> out_;
  Buffer<T> sizes_;
  double root_dt_ = -1;
  Index draws_;  // for each site, in a step
};

}  // namespace bamcafe
