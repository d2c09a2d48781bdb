// Choosing among the builds of the kernel at run time.
#include <stdexcept>
#include <utility>

#include "host.h"

#ifdef GZ_HAS_avx2
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

namespace gzattn {

extern const Bf16Kernels kernels_avx512bf16;
extern const PageKernels pages_avx512vnni, pages_avx512, pages_avx2, pages_neondot, pages_neon,
    pages_plain;

Kernels joined(Kernels base, const Bf16Kernels& own) {
  base.forward = own.forward, base.backward = own.backward, base.burn = own.burn;
  return base;
}

namespace {

using Builds = std::vector<std::pair<std::string, Kernels>>;

Builds find_builds() {
  Builds builds;
  auto add = [&](const char* name, Kernels kernels, const PageKernels& pages) {
    kernels.pages = &pages, builds.emplace_back(name, kernels);
  };
#ifdef GZ_HAS_avx2
  // __builtin_cpu_supports also checks that the system saves the wide registers.
  unsigned a = 0, b = 0, c = 0, d = 0;
  const bool f16c = __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
  const bool avx2 = f16c && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    if (__builtin_cpu_supports("avx512vnni")) {
#ifdef GZ_HAS_avx512bf16
      if (__builtin_cpu_supports("avx512bf16"))
        add("avx512bf16", joined(kernels_avx512, kernels_avx512bf16), pages_avx512vnni);
#endif
      add("avx512vnni", kernels_avx512, pages_avx512vnni);
    }
    add("avx512", kernels_avx512, pages_avx512);
  }
  if (avx2) add("avx2", kernels_avx2, pages_avx2);
#endif
#ifdef GZ_HAS_neon
#ifdef __linux__
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP)  // which all of Apple's processors have
#endif
    add("neondot", kernels_neon, pages_neondot);
  add("neon", kernels_neon, pages_neon);
#endif
  add("plain", kernels_plain, pages_plain);
  return builds;
}

const Builds& builds() {
  static const Builds found = find_builds();
  return found;
}

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& build : builds()) names.push_back(build.first);
  return names;
}

const Kernels& kernels_for(const std::string& name) {
  for (const auto& build : builds())
    if (build.first == name) return build.second;
  throw std::invalid_argument("this processor has no instruction set " + name);
}

}  // namespace gzattn
