// Updates the current and the lagged states with one row of observations, globally or domain by domain.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>
#include <vector>

#include "bamcafe/analysis/localization.hpp"
#include "bamcafe/analysis/observer.hpp"
#include "bamcafe/analysis/transform.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

template <class T>
class Analysis {
 public:
  Analysis(Localization localization, Method method, Index variables, int threads)
      : localization_(std::move(localization)),
        method_(method),
        variables_(variables),
        domain_of_(variables),
        surprises_(std::max<Index>(localization_.size(), 1)),
        workspaces_(threads) {
    for (Index domain = 0; domain < localization_.size(); ++domain)
      for (const Index variable : localization_.variables(domain))
        if (variable < variables) domain_of_[variable] = domain;
  }

  /// rows_of(variable, rows) appends the rows of members that hold the variable at any time, and `total_rows`
  /// counts them all. A variable's last two rows are updated at once. The others may wait for the next `update`, or
  /// for `catch_up`. Returns the log-likelihood.
  template <class RowsOf>
  double update(const Observer& observer, Index total_rows, const RowsOf& rows_of, Team& team) {
    const double misfit =
        is_global() ? update_globally(observer, rows_of, team) : update_locally(observer, total_rows, rows_of, team);
    return -(misfit + observer.normalisation()) / 2;
  }

  /// A square-root update of all the rows at once, which `undo` can take back on others.
  template <class RowsOf>
  void try_out(const Observer& observer, Index total_rows, Team& team, const RowsOf& rows_of) {
    tried_.resize(localization_.size());
    const Method method = std::exchange(method_, Method::kSquareRoot);
    update(observer, total_rows, rows_of, team);
    method_ = method;
    catch_up(team);
  }

  [[nodiscard]] bool is_global() const { return localization_.size() == 0; }

  /// Any global transform, on all the rows at once.
  template <class RowsOf>
  void apply(Factors factors, Team& team, const RowsOf& rows_of) {
    applied_ = std::move(factors);
    ++revision_;
    for (Index variable = 0; variable < variables_; ++variable) rows_of(variable, urgent_);
    apply_globally(urgent_, team, [] {});
  }

  template <class RowsOf>
  void undo(Team& team, const RowsOf& rows_of) {
    if (is_global()) {
      applied_.undo();
      return apply(applied_, team, rows_of);
    }
    team.for_each(length(tried_), 1e4 * double(tried_.size()), [&](Index domain, int thread) {
      if (tried_[domain].right.rows() == 0) return;
      tried_[domain].undo();
      apply_locally(domain, tried_[domain], rows_of, workspaces_.get(thread));
    });
  }

  /// Of the last update, where a variable is.
  [[nodiscard]] const Surprise& surprise(Index variable) const { return surprises_[domain_of_[variable]]; }
  [[nodiscard]] Surprise mean_surprise() const {
    Surprise mean;
    for (const auto& [found, expected] : surprises_) mean = {mean.found + found, mean.expected + expected};
    return {mean.found / double(surprises_.size()), mean.expected / double(surprises_.size())};
  }

  [[nodiscard]] bool behind() const { return !waiting_.empty(); }
  void catch_up(Team& team) {
    if (behind()) apply_globally(waiting_, team, [] {});
  }

 private:
  static constexpr Index kLikelihoodBlock = 32;
  static constexpr Index kRowsInTask = 32;
  static constexpr Index kUrgentRows = 2;
  // Keeps the error that the Gram matrix adds to about 1e-9 in double precision, and 1e-3 in single.
  static constexpr double kConditionLimit = sizeof(T) == sizeof(double) ? 1e7 : 1e4;

  struct Workspace {
    Transform transform{kConditionLimit};
    Updater<T> updater;
    Evidence evidence;
    Localization::Near near, chosen;
    std::vector<T*> rows;
    Index revision = -1;  // of the global transform that `updater` holds
  };

  /// One thread computes the transform. Meanwhile the others apply the one before it to the rows that could wait.
  template <class RowsOf>
  double update_globally(const Observer& observer, const RowsOf& rows_of, Team& team) {
    double misfit = 0;
    apply_globally(waiting_, team, [&] { misfit = global_.compute(observer.evidence(), method_, true); });
    surprises_[0] = global_.surprise();
    std::swap<Factors>(global_, applied_);
    ++revision_;
    for (Index variable = 0; variable < variables_; ++variable) {
      const Index first = length(waiting_);
      rows_of(variable, waiting_);
      for (Index taken = 0; taken < kUrgentRows && length(waiting_) > first; ++taken) {
        urgent_.push_back(waiting_.back());
        waiting_.pop_back();
      }
    }
    apply_globally(urgent_, team, [] {});
    return misfit;
  }

  /// Updates `rows` and forgets them, while one thread runs `beside`.
  template <class Beside>
  void apply_globally(std::vector<T*>& rows, Team& team, const Beside& beside) {
    const double work = double(length(rows) * applied_.right.rows() * applied_.right.columns()) / 6;
    team.for_each(1 + divide_up(length(rows), kRowsInTask), work, [&](Index task, int thread) {
      if (task == 0) return beside();
      Workspace& space = workspaces_.get(thread);
      if (std::exchange(space.revision, revision_) != revision_) space.updater.set(applied_);
      const Index first = (task - 1) * kRowsInTask;
      space.updater.apply(rows.data() + first, std::min(kRowsInTask, length(rows) - first));
    });
    rows.clear();
  }

  template <class RowsOf>
  double update_locally(const Observer& observer, Index total_rows, const RowsOf& rows_of, Team& team) {
    localization_.follow(observer);
    ordered_.clear();
    for (const Index column : localization_.order())
      if (observer.place(column) >= 0) ordered_.push_back({observer.place(column), 1});
    const Index count = length(ordered_), blocks = divide_up(count, kLikelihoodBlock);
    const Index domains = localization_.size();
    misfits_.resize(blocks);
    const double work = 4 * double((total_rows + 16 * domains) * observer.evidence().anomalies.columns());
    team.for_each(blocks + domains, work, [&](Index task, int thread) {
      Workspace& space = workspaces_.get(thread);
      if (task < blocks) {
        space.chosen.assign(ordered_.begin() + task * count / blocks, ordered_.begin() + (task + 1) * count / blocks);
        select(observer.evidence(), space.chosen, false, space.evidence);
        misfits_[task] = space.transform.misfit(space.evidence);
      } else {
        update_domain(task - blocks, observer, rows_of, space);
      }
    });
    return std::accumulate(misfits_.begin(), misfits_.end(), 0.0);
  }

  template <class RowsOf>
  void update_domain(Index domain, const Observer& observer, const RowsOf& rows_of, Workspace& space) {
    surprises_[domain] = {};
    if (!tried_.empty()) tried_[domain].right.reshape(0, 0);
    space.chosen.clear();
    for (const auto& [column, weight] : localization_.near(domain, space.near))
      if (observer.place(column) >= 0) space.chosen.push_back({observer.place(column), weight});
    if (space.chosen.empty()) return;
    select(observer.evidence(), space.chosen, method_ == Method::kPerturbed, space.evidence);
    space.transform.compute(space.evidence, method_, false);
    surprises_[domain] = space.transform.surprise();
    if (!tried_.empty()) tried_[domain] = static_cast<const Factors&>(space.transform);
    apply_locally(domain, space.transform, rows_of, space);
  }

  template <class RowsOf>
  void apply_locally(Index domain, const Factors& factors, const RowsOf& rows_of, Workspace& space) const {
    space.rows.clear();
    for (const Index variable : localization_.variables(domain)) rows_of(variable, space.rows);
    space.updater.set(factors);
    space.updater.apply(space.rows.data(), length(space.rows));
  }

  /// Copies the chosen observations, each times its weight. Perturbations stand for the tapered error as they are.
  static void select(const Evidence& all, const std::vector<Sparse::Entry>& chosen, bool perturbed, Evidence& some) {
    const Index count = length(chosen), members = all.anomalies.columns();
    some.anomalies.reshape(count, members);
    some.innovation.resize(count);
    if (perturbed) some.perturbations.reshape(count, members);
    for (Index i = 0; i < count; ++i) {
      const auto [from, weight] = chosen[i];
      const double* row = all.anomalies[from];
      double* out = some.anomalies[i];
      for (Index k = 0; k < members; k += kLanes<double>) store(out + k, weight * load(row + k));
      some.innovation[i] = weight * all.innovation[from];
      if (perturbed) std::copy_n(all.perturbations[from], members, some.perturbations[i]);
    }
  }

  Localization localization_;
  Method method_;
  Index variables_;
  std::vector<Index> domain_of_;
  std::vector<Surprise> surprises_;  // by domain
  std::vector<Factors> tried_;       // the same
  Transform global_{kConditionLimit};
  Factors applied_;  // of the last global transform
  Index revision_ = 0;
  std::vector<T*> urgent_, waiting_;
  std::vector<Sparse::Entry> ordered_;
  std::vector<double> misfits_;
  PerThread<Workspace> workspaces_;
};

}  // namespace bamcafe
