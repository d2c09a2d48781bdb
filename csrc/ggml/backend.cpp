// A ggml device that takes attention nodes from an unmodified llama.cpp, and leaves it the rest.
#include <cinttypes>
#include <cstdio>
#include <mutex>

#include "attention.h"

#define GZ_EXPORT extern "C" __attribute__((visibility("default")))

namespace gzattn::ggml {
namespace {

// Plain data, since a preloaded library may be called before or after its static objects live.
const Library* ggml;
const Kernels* kernels;
Settings settings;
Log* log;
char description[256];
Registration registration;
Device device;

// llama.cpp's own log is often turned off.
void say_once(const std::string& message) {
  static std::mutex lock;
  static std::set<std::string> said;
  const std::lock_guard<std::mutex> held(lock);
  if (said.insert(message).second) fprintf(stderr, "gzattn: %s\n", message.c_str());
}
bool leave(const std::string& what) { return say_once(what + " stays with llama.cpp"), false; }

bool is(const Tensor* node, const char* op) { return !strcmp(ggml->op_name(node->op), op); }

std::optional<DType> type_of(const Tensor* x) {
  const std::pair<const char*, DType> known[] = {
      {"f32", DType::f32}, {"f16", DType::f16}, {"bf16", DType::bf16}, {"q8_0", DType::q8}};
  for (const auto& [name, type] : known)
    if (!strcmp(ggml->type_name(x->type), name)) return type;
  return {};
}

// There is one for each context of llama.cpp.
struct Backend {
  void* slots[kMostSlots] = {};
  Device own = device;
  // Under its default setting llama.cpp schedules a trial graph, and turns flash attention off if
  // any device but the CPU takes a node. A scheduler synchronises only before real graphs.
  bool on_trial = true;
  const std::string active = description;
  Context context{settings, *kernels};
  const std::unique_ptr<void*, void (*)(void**)> stock{ggml->backend_dev_init(ggml->cpu, nullptr),
                                                       ggml->backend_free};
};

bool supports(Device* own, const Tensor* node) {
  const auto* const backend = static_cast<Backend*>(own->context);
  if (!backend || backend->on_trial) return false;
  if (is(node, "SOFT_MAX") && node->src[1])
    say_once(
        "attention stays with llama.cpp, as flash attention is off: pass `-fa 1`, or "
        "`flash_attn=True` in Python");
  if (!is(node, "FLASH_ATTN_EXT")) return false;
  const Tensor *q = node->src[0], *k = node->src[1], *v = node->src[2], *mask = node->src[3];
  if (node->alibi) return leave("attention with ALiBi");
  if (node->src[4]) return leave("attention with learned sinks");
  for (const Tensor* x : {k, v}) {
    if (!x->view_src || !is(x->view_src, "NONE"))
      return leave("attention over an f32 cache, or none,");
    if (!type_of(x))
      return leave("attention over a cache in " + std::string(ggml->type_name(x->type)));
  }
  const bool plain_mask = mask && mask->ne[2] == 1 && (is(mask, "NONE") || is(mask, "CPY"));
  if (!plain_mask) return leave("attention without a causal mask of the usual kind");
  auto any = [](const auto& all, int first) {
    return std::any_of(all + first, std::end(all), [](auto x) { return bool(x); });
  };
  if (any(node->src, 6) || any(node->unknown, 0) || type_of(q) != DType::f32 ||
      k->ne[2] != v->ne[2] || !(node->scale > 0))
    return leave("attention with options that gzattn does not know");
  return say_once(backend->active), true;
}

void set_threads(Backend* backend, int threads) {  // llama.cpp calls this before each graph
  backend->context.threads = std::max(threads, 1), backend->context.begin_graph();
}

Status compute(Backend* backend, void* graph) try {
  for (int n = 0; n < ggml->graph_n_nodes(graph); ++n) {
    const Tensor* const node = ggml->graph_node(graph, n);
    if (!is(node, "FLASH_ATTN_EXT") ||  // the others are views
        backend->context.attend(*node, *type_of(node->src[1]), *type_of(node->src[2]), log))
      continue;
    leave("a batch that is not plainly causal, as in a sliding window,");
    const auto set = ggml->cpu->registration->function(nullptr, "ggml_backend_set_n_threads");
    reinterpret_cast<void (*)(void**, int)>(set)(backend->stock.get(), backend->context.threads);
    return ggml->backend_graph_compute(backend->stock.get(), graph);
  }
  return kSuccess;
} catch (const std::exception& error) {
  backend->context.forget();  // some pages may count as made
  return say_once(error.what()), kOutOfMemory;
}

const char* name(void*) { return "gzattn"; }

void* start(void*, const char*) {
  if (ggml->backend_dev_by_type(kGpu) || ggml->backend_dev_by_type(kIntegratedGpu))
    leave("unless you pass `--device none`, a model may use the GPU, and then its attention");
  static const char id[16] = "gzattn back end";
  auto* const backend = new Backend;
  void **const slots = backend->slots, **const end = slots + ggml->device_slot;
  slots[kId] = (void*)id, slots[kName] = (void*)name;
  slots[kFree] = (void*)+[](Backend* own) { delete own; };
  end[kSynchronize] = (void*)+[](Backend* own) { own->on_trial = false; };
  end[kCompute] = (void*)compute, end[0] = &backend->own, backend->own.context = backend;
  return backend;
}

void describe_device() {
  device.name = device.description = name, device.start = start, device.supports_node = supports;
  device.memory = [](void*, size_t* free, size_t* total) { *free = *total = 0; };
  device.type = [](void*) { return kAccelerator; };
  device.properties = [](void*, Properties* to) { *to = {name(to), name(to), {}, kAccelerator}; };
  device.buffer_type = [](void*) { return ggml->backend_cpu_buffer_type(); };
  device.supports_buffer_type = [](void*, void* type) { return ggml->backend_buft_is_host(type); };
  device.registration = &registration;
  registration.version = ggml->interface, registration.name = name;
  registration.count_devices = [](void*) { return size_t(1); };
  registration.device = [](void*, size_t) { return &device; };
  registration.function = [](void*, const char* wanted) {
    return strcmp(wanted, "ggml_backend_set_n_threads") ? nullptr : (void*)set_threads;
  };
}

}  // namespace

// For the contexts that are made from now on, in the llama.cpp that `handle` uses. `words` are the
// members of Settings, or null for stock attention. Gives null, or why it refuses.
GZ_EXPORT const char* gzattn_switch(void* handle, const char* words) try {
  if (!ggml) ggml = new Library(handle), describe_device();
  if (!words) return ggml->backend_unload(&registration), nullptr;
  const char* const forced = getenv("GZATTN_ISA");
  const std::string isa = forced && *forced ? forced : instruction_sets()[0];
  kernels = &kernels_for(isa);
  Settings& s = settings;
  if (sscanf(words, "%" SCNd64 "%" SCNd64 "%" SCNd64 "%" SCNd64 "%a", &s.block_size, &s.span,
             &s.window, &s.dense_start, &s.open_share) != 5)
    return "the settings cannot be read: start the program with `gzattn llama`";
  share_threads_of((void*)ggml->cpu->start);
  snprintf(description, sizeof description,
           "active in ggml %s, with open_share=%g after %" PRId64 " dense positions (%s%s)",
           ggml->version(), s.open_share, s.dense_start, isa.c_str(),
           shares_threads() ? "" : "; without OpenMP, so it starts threads for each layer");
  ggml->backend_unload(&registration), ggml->backend_register(&registration);
  return nullptr;
} catch (const std::exception& error) {
  static thread_local std::string message;
  return (message = error.what()).c_str();
}

GZ_EXPORT void gzattn_count(Log* wanted) { log = wanted; }

// `gzattn llama` preloads this library, also into the children of its program.
__attribute__((constructor)) static void enter_program() {
  const char* const words = getenv("GZATTN_LLAMA");
  if (!words || !dlsym(RTLD_DEFAULT, "llama_backend_init")) return;
  if (const char* const refusal = gzattn_switch(RTLD_DEFAULT, words))
    fprintf(stderr, "error: %s\n", refusal), _Exit(1);
}

}  // namespace gzattn::ggml
