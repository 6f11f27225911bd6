// Runs a program that python/bamcafe_ext/models/equations/codegen.py has turned into machine code.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "bamcafe/equation.hpp"
#include "bamcafe/program/program.hpp"
#include "bamcafe/program/scalars.hpp"

namespace bamcafe {

struct MachineCode {
  /// `in` and `out` point to each field. `sizes` holds dt, its root, and that root times each field's noise. `draws` is
  /// [field or source][register], and `scratch` is [row][register], where a field has `registers`. The draws are normal
  /// floats, or the words that `matched` reads.
  using Function = void (*)(const void* in, const void* out, const void* scalars, const void* sizes, const void* draws,
                            const MatchedDraw* matched, void* scratch, Index registers);

  Program program;
  std::vector<double> amplitudes;  // by variable
  Index sources, itemsize, scratch;
  Function step, drift, noise;  // it has either a whole Euler step, or the other two
};

template <class T, class Model = MachineCode>
class Compiled final : public Evaluator<T> {
 public:
  static Index variables(const MachineCode& code) { return code.program.fields * code.program.sites; }

  /// The code for a ring has its offsets built in, in registers. Other blocks are as large as the L1 cache allows.
  static Index preferred_groups(const MachineCode& code) {
    const Index registers = 3 * code.program.fields + code.scratch + code.sources;
    const Index most = code.program.of_time.empty() ? 16 : 48;  // these are found anew for each block
    return code.program.sites > 1 ? 1 : std::clamp<Index>(kCacheBytes / (registers * kRegisterBytes), 2, most);
  }

  Compiled(const MachineCode& code, Index groups)
      : code_(code),
        size_(code.program.sites * groups),
        scalars_(code.program),
        scratch_(code.scratch * size_),
        in_(code.program.fields),
        out_(code.program.amplitudes),
        sizes_(2 + code.program.fields),
        draws_(code.sources) {
    if (code.itemsize != sizeof(T)) throw std::invalid_argument("The code is for another precision.");
    for (Index field = 0; field < code.program.fields; ++field) draws_ += Index{amplitude(field) != 0};
  }

  void evaluate(const Lanes<T>* x, double time, Lanes<T>* dx, Lanes<T>* amplitude) override {
    if (code_.drift == nullptr) throw std::invalid_argument("The code is for another scheme.");
    scalars_.set_time(time);
    call(code_.drift, x, dx, code_.program.fields);
    if (amplitude != nullptr) call(code_.noise, x, amplitude, code_.program.amplitudes);
  }

  Lanes<T>* advance(Lanes<T>* x, Lanes<T>* spare, double time, const Increment<T>& increment) override {
    if (code_.step == nullptr) return nullptr;
    scalars_.set_time(time);
    if (sizes_[0] != increment.dt || root_dt_ != increment.root_dt) {
      sizes_[0] = increment.dt;
      sizes_[1] = T(root_dt_ = increment.root_dt);
      for (Index field = 0; field < code_.program.fields; ++field) sizes_[2 + field] = T(root_dt_ * amplitude(field));
    }
    if (increment.matched != nullptr) {
      call(code_.step, x, spare, code_.program.fields, increment.matched->take(draws_ * size_),
           &increment.matched->draw());
    } else {
      call(code_.step, x, spare, code_.program.fields,
           draws_ > 0 ? increment.noise.take_all(draws_ * size_ * kLanes<T>) : nullptr);
    }
    return spare;
  }

  void know(const double* inputs, double latest) override { scalars_.know(inputs, latest); }

 private:
  static constexpr Index kCacheBytes = Index{20} << 10;

  [[nodiscard]] double amplitude(Index field) const { return code_.amplitudes[field * code_.program.sites]; }

  void call(MachineCode::Function function, const Lanes<T>* x, Lanes<T>* out, Index outputs,
            const void* draws = nullptr, const MatchedDraw* matched = nullptr) {
    for (Index field = 0; field < length(in_); ++field) in_[field] = x + field * size_;
    for (Index field = 0; field < outputs; ++field) out_[field] = out + field * size_;
    function(in_.data(), out_.data(), scalars_.data(), sizes_.data(), draws, matched, scratch_.data(), size_);
  }

  const MachineCode& code_;
  Index size_;  // registers in a field
  Scalars<T> scalars_;
  Buffer<Lanes<T>> scratch_;
  Buffer<const void*> in_, out_;
  Buffer<T> sizes_;
  double root_dt_ = -1;
  Index draws_;  // for each site, in a step
};

}  // namespace bamcafe
