// The fixed-lag ensemble smoothers: forecast, update, record.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <memory>
#include <numeric>
#include <optional>
#include <stdexcept>
#include <utility>
#include <vector>

#include "bamcafe/analysis/analysis.hpp"
#include "bamcafe/analysis/gate.hpp"
#include "bamcafe/analysis/inflation.hpp"
#include "bamcafe/analysis/iterations.hpp"
#include "bamcafe/analysis/particles.hpp"
#include "bamcafe/analysis/sensors.hpp"
#include "bamcafe/propagator.hpp"

namespace bamcafe {

struct SmootherSettings {
  Index variables = 0, members = 0, lag = 0, trajectories = 0;
  std::vector<Index> kept;  // the rows that are recorded, and so the only ones that need a past
  Method method = Method::kSquareRoot;
  bool particles = false;  // weigh and resample, in place of the Kalman `method`
  bool iterates = false;
  Stepping stepping;
  double inflation = 1;             // or 0, to estimate it
  std::vector<Gate::Limit> limits;  // by column, if outliers are skipped
  std::uint64_t seed = 0;
  std::uint32_t model_purpose = 0, perturbation_purpose = 0;
  int threads = 1;
};

/// Where the description of the ensemble at one time goes.
template <class T>
struct Summary {
  T* samples;  // (trajectory, kept variable)
  T* mean;     // (kept variable)
  T* std;      // (kept variable)
};

/// Its whole memory is the ensemble, the lag window, `memory` and the number of cycles: random numbers are keyed by
/// cycle.
template <class T>
class Smoother {
 public:
  Smoother(std::shared_ptr<const Equation> equation, SmootherSettings settings, Observer observer,
           Localization localization, typename Propagator<T>::External external = {})
      : equation_(std::move(equation)),
        settings_(std::move(settings)),
        observer_(std::move(observer)),
        state_(rows_needed(), settings_.members),
        analysis_(std::move(localization), settings_.method, state_.rows(), settings_.threads),
        propagator_(*equation_, settings_.stepping, settings_.members, settings_.threads, std::move(external)),
        gate_(settings_.limits, !observer_.field().rows.empty()),
        inflation_(settings_.members, settings_.method, equation_->has_noise()),
        spreads_(settings_.variables),
        unused_(2 * observer_.columns()),
        window_((settings_.lag + 1) * length(settings_.kept), settings_.members),
        place_(state_.rows(), -1),
        bound_(state_.rows(), nullptr) {
    for (Index i = 0; i < length(settings_.kept); ++i) place_[settings_.kept[i]] = i;
    if (state_.rows() > settings_.variables) sensors_.emplace(*equation_, observer_, settings_.kept, settings_.threads);
    if (settings_.particles) particles_.emplace(settings_.members);
    if (settings_.iterates) iterations_.emplace(*equation_);
    for (const Bound& bound : equation_->rules().bounds)
      if (bound.row < state_.rows()) bound_[bound.row] = &bound;
  }

  [[nodiscard]] const SmootherSettings& settings() const { return settings_; }
  [[nodiscard]] Index columns() const { return observer_.columns(); }
  [[nodiscard]] const ScatteredField& field() const { return observer_.field(); }
  [[nodiscard]] Index cycles() const { return cycles_; }
  [[nodiscard]] Index inputs() const { return equation_->inputs(); }
  /// Of the last cycle's weights, before resampling.
  [[nodiscard]] double effective_size() const {
    return particles_ && observer_.count() > 0 ? particles_->resampler.effective_size() : double(settings_.members);
  }
  /// The last cycle's mean factor on the anomalies.
  [[nodiscard]] double inflation() const { return factor_; }
  [[nodiscard]] bool skipped(Index column) const { return gate_.skipped(column); }

  /// What the inflation, the gate, and the iterations or the jitter remember, in that order.
  std::vector<double> memory() {
    std::vector<double> memory{inflation_.evidence()};
    memory.insert(memory.end(), gate_.runs().begin(), gate_.runs().end());
    if (iterations_) iterations_->save(memory);
    if (particles_) particles_->jitter.save(memory);
    return memory;
  }
  void remember(const std::vector<double>& memory) {
    if (memory.size() <= gate_.runs().size()) throw std::invalid_argument("The smoother's memory is too short.");
    const double* rest = memory.data() + 1 + gate_.runs().size();
    inflation_.evidence() = memory[0];
    std::copy(memory.data() + 1, rest, gate_.runs().begin());
    if (iterations_) iterations_->restore(rest, memory.data() + memory.size(), state_);
    if (particles_) particles_->jitter.restore(rest, memory.data() + memory.size(), settings_.members);
  }

  void resume(Index cycles) { cycles_ = cycles; }
  /// (row, member), with the variables first
  Matrix<T>& state() { return state_; }
  /// The members of kept variable `i` after cycle number `cycle`, which is one of the last lag + 1.
  T* past(Index cycle, Index i) {
    if (analysis_.behind()) {
      Team team(settings_.threads);
      analysis_.catch_up(team);
    }
    return slot(cycle, i);
  }

  /// Moves along the legs up to the first that is saved, and assimilates `row`. Describes this time in `filtered`, and
  /// the time `lag` cycles ago, if there was one, in `smoothed`. Returns the row's log-likelihood.
  double cycle(const Leg* legs, ObservedRow row, const Summary<T>& filtered, const Summary<T>& smoothed, Team& team) {
    const Leg* last = legs;
    while (!last->saved) ++last;
    // With no noise to measure, copies part before the forecast, while the ensemble is still small and nearly flat.
    const bool early = legs->steps > 0 && !propagator_.may_have_noise();
    if (particles_ && early) spread_copies(particles_->jitter, team);
    if (iterations_) iterations_->note(state_, legs, last - legs + 1);
    propagator_.move(state_, legs, last - legs + 1, key(settings_.model_purpose), team);
    factor_ = 1;
    double log_likelihood = 0;
    try {
      if (particles_ && !early) spread_copies(particles_->jitter, team);
      observer_.observe(state_, as_normal(state_, row, *last, team), team);
      const double* fewer = gate_.filter(row);
      // The innovations stay those of this first look.
      row = {fewer != nullptr ? fewer : row.values, row.error_std, unused_.data(), unused_.data() + columns(),
             row.places};
      if (fewer != nullptr) observer_.observe(state_, as_normal(state_, row, *last, team), team);
      if (observer_.count() == 0) {
        analysis_.catch_up(team);
      } else if (particles_) {
        log_likelihood = resample(*particles_, row, team);
      } else {
        if (iterations_) iterate(*iterations_, row, *last, team);
        log_likelihood = analyse(*last, team);
      }
      record(row, filtered, smoothed, team);
    } catch (const std::overflow_error&) {
      throw largest_value(last->end());
    }
    ++cycles_;
    return log_likelihood;
  }

  /// Describes the ensemble at `cycle` as it stands now, although later rows may still change it.
  void describe(Index cycle, const Summary<T>& out) {
    for (Index i = 0; i < length(settings_.kept); ++i) summarise(past(cycle, i), i, out);
  }

 private:
  static constexpr Index kVariablesInTask = 4;

  struct Particles {
    explicit Particles(Index members) : resampler(members), jitter(members), log_weights(members) {}
    Resampler resampler;
    Jitter<T> jitter;
    Eigen::ArrayXd log_weights;
  };

  /// The expressions and laws are computed only if one of them is observed or kept.
  [[nodiscard]] Index rows_needed() const {
    bool derived = false;
    for (const Index row : settings_.kept) derived = derived || row >= settings_.variables;
    for (const Index row : observer_.field().rows) derived = derived || row >= settings_.variables;
    for (const auto& terms : observer_.weights().rows)
      for (const auto& term : terms) derived = derived || term.index >= settings_.variables;
    return derived ? equation_->rows() : settings_.variables;
  }

  [[nodiscard]] Index first_draw() const { return sensors_ ? equation_->first_draw() : settings_.variables; }

  T* slot(Index cycle, Index i) { return window_[i * (settings_.lag + 1) + cycle % (settings_.lag + 1)]; }

  [[nodiscard]] StreamKey key(std::uint32_t purpose) const {
    return {settings_.seed, purpose, static_cast<std::uint64_t>(cycles_)};
  }

  /// Fills the rows after an ensemble's variables, and gives `row` as a Kalman analysis takes it.
  ObservedRow as_normal(Matrix<T>& ensemble, const ObservedRow& row, const Leg& leg, Team& team) {
    if (!sensors_) return row;
    sensors_->read(ensemble, leg, team);
    return sensors_->as_normal(ensemble, row, leg.end(), team);
  }

  void iterate(Iterations<T>& iterations, const ObservedRow& row, const Leg& leg, Team& team) {
    ObservedRow normal = row;
    const auto derive = [&](Matrix<T>& ensemble) {
      for (Index variable = 0; variable < settings_.variables; ++variable) clip(ensemble, variable);
      normal = as_normal(ensemble, row, leg, team);
    };
    const auto earlier = [&](Index back, Index variable) {
      return back <= settings_.lag && place_[variable] >= 0 ? slot(cycles_ - back, place_[variable]) : nullptr;
    };
    iterations.improve(
        state_, propagator_, analysis_, observer_, team, derive, [&] { observer_.observe(state_, normal, team); },
        earlier);
    iterations.forget();
  }

  /// Appends the rows of members that hold a variable at any time. The oldest time and the present come last,
  /// because `record` needs them in this cycle.
  void append_rows(Index variable, std::vector<T*>& rows) {
    if (variable >= state_.rows()) return;
    if (place_[variable] >= 0) {
      const Index depth = std::min(settings_.lag, cycles_), slots = settings_.lag + 1,
                  oldest = (cycles_ - depth) % slots;
      rows.resize(rows.size() + depth);
      T** out = rows.data() + length(rows);
      T* ring = window_[place_[variable] * slots];
      for (Index at = oldest, stride = window_.stride(); at < oldest + depth; ++at)
        *--out = ring + stride * (at < slots ? at : at - slots);
    }
    rows.push_back(state_[variable]);
  }

  const std::vector<T*>& rows_before(Index end) {
    rows_.clear();
    for (Index variable = 0; variable < end; ++variable) append_rows(variable, rows_);
    return rows_;
  }

  void clip(Matrix<T>& ensemble, Index variable) const {
    if (bound_[variable] != nullptr) bound_[variable]->clip(ensemble[variable], settings_.members);
  }

  double analyse(const Leg& leg, Team& team) {
    if (settings_.method == Method::kPerturbed) observer_.perturb(key(settings_.perturbation_purpose));
    const Index total = state_.rows() + std::min(settings_.lag, cycles_) * length(settings_.kept);
    const auto rows_of = [&](Index variable, std::vector<T*>& rows) { append_rows(variable, rows); };
    const Index members = settings_.members;
    const bool estimates = settings_.inflation == 0;
    const double work = settings_.inflation == 1 ? 0 : double((members + 100) * settings_.variables);
    if (estimates)
      for_rows(settings_.variables, work / 4, team,
               [&](Index i) { spreads_[i] = moments(state_[i], members).variance; });
    const double log_likelihood = analysis_.update(observer_, total, rows_of, team);
    if (estimates) inflation_.learn(analysis_.mean_surprise());
    if (work > 0 || !equation_->rules().bounds.empty()) {
      for_rows(settings_.variables, work, team, [&](Index variable) {
        if (work > 0) spreads_[variable] = inflate(variable);
        clip(state_, variable);
      });
    }
    if (estimates) factor_ = std::accumulate(spreads_.begin(), spreads_.end(), 0.0) / double(spreads_.size());
    if (!sensors_) return log_likelihood;
    sensors_->read(state_, leg, team);
    return log_likelihood + sensors_->jacobian();
  }

  /// Returns the factor.
  double inflate(Index variable) {
    const Index members = settings_.members;
    T* row = state_[variable];
    const auto [centre, variance] = moments(row, members);
    const double reduction = variance > 0 ? spreads_[variable] / variance : 1;
    const double factor = settings_.inflation > 0
                              ? settings_.inflation
                              : std::sqrt(inflation_.factor(analysis_.surprise(variable), reduction));
    const T mean = T(centre), by = T(factor - 1);
    for (Index k = 0; k < members; k += kLanes<T>) store(row + k, load(row + k) + by * (load(row + k) - mean));
    std::fill(row + members, row + state_.stride(), T(0));
    return factor;
  }

  void spread_copies(Jitter<T>& jitter, Team& team) {
    if (!jitter.prepare(state_, settings_.variables, key(settings_.perturbation_purpose), team)) return;
    jitter.apply(rows_before(first_draw()));
    for (Index variable = 0; variable < settings_.variables; ++variable) clip(state_, variable);
  }

  double resample(Particles& particles, const ObservedRow& row, Team& team) {
    particles.log_weights.setZero();
    for (Index column = 0; column < columns(); ++column)
      if (observer_.place(column) >= 0 && !(sensors_ && sensors_->has_law(column)))
        observer_.add_log_density(column, particles.log_weights);
    if (sensors_) sensors_->add_log_densities(state_, row, particles.log_weights, team);
    const double uniform = Dice(key(settings_.perturbation_purpose), 0, 0).uniform();
    const double log_likelihood = particles.resampler.choose(particles.log_weights, uniform, team);
    // Of the expressions, `record` needs only those that are kept, unless it draws from a law.
    const bool draws = std::any_of(place_.begin() + first_draw(), place_.end(), [](Index place) { return place >= 0; });
    rows_.clear();
    for (Index i = 0; i < state_.rows(); ++i)
      if (i < settings_.variables || place_[i] >= 0 || draws) append_rows(i, rows_);
    particles.resampler.apply(rows_, team);
    particles.jitter.note(particles.resampler.moves(), settings_.variables);
    return log_likelihood;
  }

  template <class Action>
  void for_rows(Index count, double work, Team& team, const Action& action) const {
    const Index each = settings_.members > 1000 ? 1 : kVariablesInTask;
    team.for_each(divide_up(count, each), work, [&](Index task, int /*thread*/) {
      for (Index i = task * each; i < std::min(count, (task + 1) * each); ++i) action(i);
    });
  }

  void record(const ObservedRow& row, const Summary<T>& filtered, const Summary<T>& smoothed, Team& team) {
    const Index members = settings_.members, kept = length(settings_.kept);
    for_rows(kept, double((3 * members + 8 * settings_.trajectories + 400) * kept), team, [&](Index i) {
      const Index variable = settings_.kept[i];
      if (sensors_ && variable >= first_draw()) sensors_->complete(state_, variable, row, key(settings_.model_purpose));
      std::copy_n(state_[variable], members, slot(cycles_, i));
      summarise(state_[variable], i, filtered);
      if (cycles_ >= settings_.lag) summarise(slot(cycles_ - settings_.lag, i), i, smoothed);
    });
  }

  /// A copy is clipped, so that describing the window does not change what later rows make of it.
  void summarise(const T* values, Index i, const Summary<T>& out) const {
    std::vector<T> clipped;
    if (const Bound* bound = bound_[settings_.kept[i]]) {
      clipped.assign(values, values + state_.stride());
      bound->clip(clipped.data(), settings_.members);
      values = clipped.data();
    }
    const auto [mean, variance] = moments(values, settings_.members);
    out.mean[i] = T(mean);
    out.std[i] = T(std::sqrt(variance));
    if (!std::isfinite(out.std[i])) throw std::overflow_error("The ensemble's spread is not finite.");
    const Index stride = length(settings_.kept);
    for (Index k = 0; k < settings_.trajectories; ++k) out.samples[k * stride + i] = values[k];
  }

  [[nodiscard]] Divergence largest_value(double time) const {
    Divergence found(time, 0, 0);
    for (Index variable = 0; variable < state_.rows(); ++variable) {
      for (Index member = 0; member < state_.columns(); ++member) {
        if (!std::isfinite(state_[variable][member])) return {time, member, variable};
        if (std::abs(state_[variable][member]) > std::abs(state_[found.variable][found.member]))
          found = {time, member, variable};
      }
    }
    return found;
  }

  std::shared_ptr<const Equation> equation_;
  SmootherSettings settings_;
  Observer observer_;
  Matrix<T> state_;
  Analysis<T> analysis_;
  Propagator<T> propagator_;
  Gate gate_;
  Inflation inflation_;
  std::vector<double> spreads_;  // by variable: its variance before an analysis, and then its inflation
  std::vector<double> unused_;
  double factor_ = 1;
  std::optional<Particles> particles_;
  std::optional<Sensors<T>> sensors_;
  std::optional<Iterations<T>> iterations_;
  Matrix<T> window_;          // a ring buffer, [kept variable][cycle modulo lag + 1]
  std::vector<Index> place_;  // each row's number among the kept, or -1
  std::vector<const Bound*> bound_;
  std::vector<T*> rows_;
  Index cycles_ = 0;
};

}  // namespace bamcafe
