// Threads that share out tasks, and stop when the caller asks.
#pragma once

#include <omp.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <memory>
#include <thread>
#include <utility>
#include <vector>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

/// How many threads a short job should take, on a machine that other processes use too.
///
/// A thread that the system has put to sleep holds a job up for milliseconds, and a cycle is many jobs of microseconds.
/// So each such wait halves the threads for a time many times as long. Results do not depend on their number.
class Crowding {
 public:
  using Clock = std::chrono::steady_clock;

  [[nodiscard]] int allowed(int threads) {
    if (halvings_ > 0 && Clock::now() > until_ && --halvings_ > 0) until_ = Clock::now() + rest_;
    return std::max(threads >> halvings_, 1);
  }

  /// The calling thread `worked` on a job, and then `waited` for the others.
  void note(Clock::duration worked, Clock::duration waited) {
    if (waited < kLongWait + 2 * worked) return;
    // A wait that stands alone may be chance, and costs little. Those that keep coming mean a crowded machine.
    const auto now = Clock::now();
    const Clock::duration least = 2 * waited, most = 40 * waited;
    rest_ = now - until_ < 4 * waited + kLongWait * 20 ? std::clamp(3 * rest_, least, most) : least;
    until_ = now + std::min<Clock::duration>(rest_, std::chrono::seconds(1));
    halvings_ = std::min(halvings_ + 1, 10);
  }

 private:
  static constexpr std::chrono::microseconds kLongWait{700};

  int halvings_ = 0;
  Clock::time_point until_;
  Clock::duration rest_{};
};

class Team {
 public:
  /// `listener` is called on the constructing thread about ten times a second, with the share of the work that is
  /// done. It may throw to stop the job.
  explicit Team(int threads, std::function<void(double)> listener = {})
      : threads_(threads), listener_(std::move(listener)), shares_(threads) {}

  [[nodiscard]] int threads() const { return threads_; }
  void set_progress(double share) { progress_.store(share, std::memory_order_relaxed); }

  /// Long tasks call this every few milliseconds, and return when it is true.
  bool stopping(int thread) {
    if (thread == 0 && listener_ && Clock::now() >= next_call_ && !stopping_.load(std::memory_order_relaxed)) {
      guarded([&] { listener_(progress_.load(std::memory_order_relaxed)); });
      next_call_ = Clock::now() + kInterval;
    }
    return stopping_.load(std::memory_order_relaxed);
  }

  /// Runs task(index, thread) for each index, and rethrows the first exception. `work` is a rough count of the
  /// operations in all: a job that is over before a thread wakes runs on the calling thread.
  template <class Task>
  void for_each(Index count, double work, const Task& task) {
    const bool is_shared = threads_ > 1 && count > 1 && work >= kWorkPerThread;
    const int size = !is_shared ? 1 : work < kLongJob ? crowding().allowed(threads_) : threads_;
    const int threads = static_cast<int>(std::min({double(size), double(count), 1 + work / kWorkPerThread}));
    const auto start_of = [&](int share) { return count / threads * share + std::min<Index>(share, count % threads); };
    for (int share = 0; share < threads; ++share) {
      shares_[share].left.store(start_of(share + 1) - start_of(share), std::memory_order_relaxed);
      shares_[share].end.store(start_of(share + 1), std::memory_order_relaxed);
    }
    alignas(kCacheLine) std::atomic<int> finished{0};
    // A thread starts with its own share, whose data it had in the last cycle too, and then helps the others.
    // Helpers work from the end, so that most tasks meet the same thread and cache in every cycle.
    const auto take_tasks = [&](int thread) {
      guarded([&] {
        for (int turn = 0; turn < threads; ++turn) {
          Share& share = shares_[(thread + turn) % threads];
          for (Index own = start_of(thread); share.left.load(std::memory_order_relaxed) > 0;) {
            if (share.left-- <= 0 || stopping_.load(std::memory_order_relaxed)) break;
            const Index index = turn == 0 ? own++ : --share.end;
            task(index, thread);
            if (index % 16 == 0) stopping(thread);
          }
        }
      });
    };
    if (threads <= 1) {
      take_tasks(0);
    } else {
      // Regions of one size let the runtime keep its threads. Those beyond `threads` have nothing to do.
      Clock::duration worked{};
      const auto began = Clock::now();
#pragma omp parallel num_threads(size)
      {
        const int thread = omp_get_thread_num();
        const auto own = thread == 0 ? Clock::now() : began;
        if (thread < threads) take_tasks(thread);
        if (thread == 0) worked = Clock::now() - own;
        ++finished;
        if (thread == 0) listen_until(finished, omp_get_num_threads());
      }
      crowding().note(worked, Clock::now() - began - worked);
    }
    rethrow();
  }

  void rethrow() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{100};
  static constexpr double kWorkPerThread = 5e4, kLongJob = 2e8;

  /// It outlasts a team, since a hindcast makes thousands of short ones.
  static Crowding& crowding() {
    thread_local Crowding own;
    return own;
  }

  struct alignas(kCacheLine) Share {
    std::atomic<Index> left{0};  // tasks that no thread has claimed
    std::atomic<Index> end{0};   // helpers have those from here on
  };

  template <class Action>
  void guarded(const Action& action) noexcept {
    try {
      action();
    } catch (...) {
      if (!stopping_.exchange(true)) failure_ = std::current_exception();
    }
  }

  /// At OpenMP's own barrier the calling thread would not hear Ctrl-C while another thread finishes a long task.
  void listen_until(const std::atomic<int>& finished, int threads) {
    const auto start = Clock::now();
    while (finished < threads) {
      stopping(0);
      const auto waited = Clock::now() - start;
      if (waited > std::chrono::milliseconds(5)) {
        std::this_thread::sleep_for(std::chrono::microseconds(200));
      } else if (waited > std::chrono::microseconds(50)) {
        std::this_thread::yield();
      }
    }
  }

  int threads_;
  std::function<void(double)> listener_;
  std::vector<Share> shares_;
  Clock::time_point next_call_ = Clock::now() + kInterval;
  std::exception_ptr failure_;
  std::atomic<bool> stopping_{false};
  std::atomic<double> progress_{0};
};

/// One workspace for each thread, made by that thread on first use so that its memory is near its core.
template <class Workspace>
class PerThread {
 public:
  explicit PerThread(int threads) : slots_(threads) {}

  template <class... Arguments>
  Workspace& get(int thread, const Arguments&... arguments) {
    if (!slots_[thread]) slots_[thread] = std::make_unique<Slot>(arguments...);
    return slots_[thread]->workspace;
  }

 private:
  struct alignas(kCacheLine) Slot {
    template <class... Arguments>
    explicit Slot(const Arguments&... arguments) : workspace(arguments...) {}
    Workspace workspace;
  };
  std::vector<std::unique_ptr<Slot>> slots_;
};

}  // namespace bamcafe
