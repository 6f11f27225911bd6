// Runs every test, or those whose names contain the argument.
#include <cstdio>
#include <cstring>
#include <exception>

#include "check.hpp"

int main(int count, char** arguments) {
  int passed = 0, failed = 0;
  for (const auto& [name, test] : bamcafe::tests::all_tests()) {
    if (count > 1 && std::strstr(name, arguments[1]) == nullptr) continue;
    try {
      test();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAILED %s, %s\n", name, error.what());
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed > 0 || passed == 0 ? 1 : 0;
}
