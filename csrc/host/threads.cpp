// Running on several threads without an OpenMP runtime of our own.
//
// PyTorch's and ggml's workers keep spinning for a while after each operation, and threads of ours
// would compete with them. So where they have loaded an OpenMP runtime we hand our work to that
// one.
#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <system_error>
#include <thread>

#include "host.h"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace gzattn {
namespace {

using TeamStart = void (*)(void (*)(void*), void* argument, unsigned threads, unsigned flags);

// A forked child has none of its parent's workers, and the runtime would wait for them forever.
bool forked = false;
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { forked = true; });

void* neighbour = RTLD_DEFAULT;  // a library whose own runtime is not visible to all

TeamStart team_start() {
  static void* const global = dlsym(RTLD_DEFAULT, "GOMP_parallel");
  static void* const found = global ? global : dlsym(neighbour, "GOMP_parallel");
  return forked ? nullptr : reinterpret_cast<TeamStart>(found);
}

struct Team {
  const std::function<void(int)>& work;
  std::atomic<int> started{0};
};

void enter(void* argument) {
  Team& team = *static_cast<Team*>(argument);
#ifdef __SSE2__
  // Softmax weights underflow all the time, and x86 takes over 100 cycles for each subnormal.
  const unsigned saved = _mm_getcsr();
  _mm_setcsr(saved | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
#endif
  team.work(team.started++);
#ifdef __SSE2__
  _mm_setcsr(saved);
#endif
}

}  // namespace

void share_threads_of(void* function) {
  if (Dl_info info; dladdr(function, &info)) neighbour = dlopen(info.dli_fname, RTLD_LAZY);
}

bool shares_threads() { return team_start() != nullptr; }

void parallel(int threads, const std::function<void(int)>& work) {
  Team team{work};
  if (threads > 1 && team_start()) return team_start()(enter, &team, threads, 0);
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    for (int n = 1; n < threads; ++n) others.emplace_back(enter, &team);
  } catch (const std::system_error&) {
    for (std::thread& other : others) other.join();
    throw;
  }
  enter(&team);
  for (std::thread& other : others) other.join();
}

void await_turn(const int32_t* turn, int32_t ticket) {
  // A turn lasts microseconds, unless its holder has lost its core: then it should get ours.
  for (int64_t spins = 0; __atomic_load_n(turn, __ATOMIC_ACQUIRE) != ticket; ++spins) {
    if (spins > 1000) std::this_thread::yield();
#ifdef __SSE2__
    _mm_pause();
#endif
  }
}

}  // namespace gzattn
