// As much of ggml's binary interface as a back end needs. ggml does not install the header that
// declares it, and one library of ours must serve many builds, so Library checks it at run time.
#pragma once

#include <dlfcn.h>

#include <cstdint>
#include <stdexcept>
#include <string>

namespace gzattn::ggml {

enum DeviceType { kCpu, kGpu, kIntegratedGpu, kAccelerator };
enum Status { kOutOfMemory = -2, kSuccess = 0 };

struct Tensor {
  int type;
  void* buffer;
  int64_t ne[4], nb[4];  // sizes and strides in bytes, from the innermost
  int op;
  float scale, alibi, cap;  // the parameters of an attention node
  int32_t precision, most_keys, unknown[11], flags;
  const Tensor *src[10], *view_src;
  size_t view_offset;
  char *data, rest[80];
};

struct Device;
struct Registration {
  int version;
  const char* (*name)(void*);
  size_t (*count_devices)(void*);
  Device* (*device)(void*, size_t);
  void* (*function)(void*, const char* name);
  void* context;
};

struct Properties {
  const char *name, *description;
  size_t memory[2];
  DeviceType type;
};

struct Device {
  const char* (*name)(void*), *(*description)(void*);
  void (*memory)(void*, size_t* free, size_t* total);
  DeviceType (*type)(void*);
  void (*properties)(void*, Properties*);
  void* (*start)(void*, const char*), *(*buffer_type)(void*), *optional[2];
  bool (*supports_node)(Device*, const Tensor*), (*supports_buffer_type)(void*, void*);
  void* also_optional[4];
  Registration* registration;
  void* context;
};

// A back end is an array of pointers: its id, some functions, its device and a context. Functions
// were added in the middle under one version number, so the later ones count from the device.
enum Slot { kId, kName, kFree, kSynchronize = -9, kCompute = -4, kMostSlots = 19 };

// The copy of ggml that a handle of dlopen uses. Throws std::runtime_error if we do not know it.
struct Library {
  void* const handle;

#define GZ_IMPORT(name, result, ...) \
  result (*const name)(__VA_ARGS__) = (result (*)(__VA_ARGS__))find("ggml_" #name)
  GZ_IMPORT(version, const char*, void);
  GZ_IMPORT(tensor_overhead, size_t, void);
  GZ_IMPORT(op_name, const char*, int);
  GZ_IMPORT(type_name, const char*, int);
  GZ_IMPORT(graph_n_nodes, int, void*);
  GZ_IMPORT(graph_node, const Tensor*, void*, int);
  GZ_IMPORT(backend_load_all, void, void);
  GZ_IMPORT(backend_register, void, Registration*);
  GZ_IMPORT(backend_unload, void, Registration*);
  GZ_IMPORT(backend_reg_count, size_t, void);
  GZ_IMPORT(backend_reg_get, Registration*, size_t);
  GZ_IMPORT(backend_dev_by_type, Device*, DeviceType);
  GZ_IMPORT(backend_dev_backend_reg, Registration*, Device*);
  GZ_IMPORT(backend_dev_init, void**, Device*, const char*);
  GZ_IMPORT(backend_graph_compute, Status, void**, void*);
  GZ_IMPORT(backend_free, void, void**);
  GZ_IMPORT(backend_cpu_buffer_type, void*, void);
  GZ_IMPORT(backend_buft_is_host, bool, void*);
#undef GZ_IMPORT

  int interface = 0, device_slot = 0;
  Device* cpu = nullptr;

  explicit Library(void* handle) : handle(handle) {
    // llama.cpp loads the back ends that are plug-ins only if it finds none registered.
    if (!backend_reg_count()) backend_load_all();
    if (!(cpu = backend_dev_by_type(kCpu))) refuse("has no CPU back end");
    interface = backend_reg_get(0)->version;
    const std::string own = "has ggml " + std::string(version()) + " with ";
    if (interface != 2 && interface != 3) refuse(own + "interface " + std::to_string(interface));
    void** const model = backend_dev_init(cpu, nullptr);
    while (device_slot < kMostSlots && model[device_slot] != cpu) ++device_slot;
    backend_free(model);
    if ((device_slot != 15 && device_slot != 17) || tensor_overhead() != sizeof(Tensor) + 32 ||
        cpu->registration != backend_dev_backend_reg(cpu))
      refuse(own + "a changed layout of interface " + std::to_string(interface));
  }

 private:
  void* find(const char* name) const {
    if (void* const found = dlsym(handle, name)) return found;
    refuse("has a ggml without " + std::string(name));
  }
  [[noreturn]] static void refuse(const std::string& cause) {
    throw std::runtime_error("this llama.cpp " + cause +
                             ", and gzattn knows the back end interfaces 2 and 3, as in ggml 0.9.4 "
                             "to 1.0.0: use such a llama.cpp, or upgrade gzattn");
  }
};

}  // namespace gzattn::ggml
