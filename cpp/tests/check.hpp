// All the test framework that these tests need.
#pragma once

#include <cmath>
#include <cstdio>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

namespace bamcafe::tests {

using Test = std::pair<const char*, void (*)()>;

inline std::vector<Test>& all_tests() {
  static std::vector<Test> tests;
  return tests;
}

inline bool add_test(const char* name, void (*body)()) {
  all_tests().emplace_back(name, body);
  return true;
}

inline void check(bool condition, const char* what, int line) {
  if (!condition) throw std::runtime_error("line " + std::to_string(line) + ": " + what);
}

inline void check_near(double found, double expected, double tolerance, const char* what, int line) {
  if (std::abs(found - expected) <= tolerance) return;
  std::string numbers(100, ' ');
  numbers.resize(std::snprintf(numbers.data(), numbers.size(), " is %.17g, not %.17g", found, expected));
  check(false, (what + numbers).c_str(), line);
}

}  // namespace bamcafe::tests

#define TEST(name)                                                  \
  void name();                                                      \
  [[maybe_unused]] const bool name##_added = add_test(#name, name); \
  void name()
#define CHECK(...) check((__VA_ARGS__), #__VA_ARGS__, __LINE__)
#define CHECK_NEAR(found, expected, tolerance) check_near(found, expected, tolerance, #found, __LINE__)
