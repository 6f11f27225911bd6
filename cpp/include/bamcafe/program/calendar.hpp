// The time of year, from a count of days or months since 1970.
#pragma once

#include <array>
#include <cmath>

namespace bamcafe {

/// The days from 1970 to the start of a Gregorian year.
inline double days_before(double year) {
  const double past = year - 1;
  return 365 * past + std::floor(past / 4) - std::floor(past / 100) + std::floor(past / 400) - 719162;
}

/// From 1. A `year_length` of 0 stands for the Gregorian calendar.
inline double day_of_year(double days, double year_length) {
  const double day = std::floor(days + 1e-7);  // a sum of steps may fall just short of midnight
  if (year_length > 0) return 1 + day - year_length * std::floor(day / year_length);
  double year = 1970 + std::floor(day / 365.2425);
  if (days_before(year) > day) --year;
  if (days_before(year + 1) <= day) ++year;
  return 1 + day - days_before(year);
}

/// Each month's days are spread evenly over it.
inline double days_of_months(double months) {
  constexpr std::array<double, 13> kStarts{0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
  const double years = std::floor(months / 12), within = months - 12 * years, first = days_before(1970 + years);
  if (std::isnan(within) || within < 0 || within >= 12) return first;
  const auto month = static_cast<std::size_t>(within);
  const double leap = days_before(1971 + years) - first - 365;
  const double start = kStarts[month] + (month > 1 ? leap : 0), end = kStarts[month + 1] + (month > 0 ? leap : 0);
  return first + start + (within - double(month)) * (end - start);
}

}  // namespace bamcafe
