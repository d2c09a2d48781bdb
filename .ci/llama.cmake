# llama-cpp-python builds this library and never loads it. It takes half of the time.
set(LLAMA_BUILD_COMMON OFF)
