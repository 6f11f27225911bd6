// Small and thin matrices, and their product.
//
// The analysis multiplies thousands of matrices with 8 to 40 rows in each cycle. A general product packs its operands
// first, which at these sizes costs more than the arithmetic. Here rows are padded to whole registers instead. Each
// entry is summed in one fixed order, so a result does not depend on how rows are shared among threads.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

/// Row-major. Each row is padded with zeros to whole cache lines.
template <class T>
class Matrix {
 public:
  using Dense = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

  Matrix() = default;
  Matrix(Index rows, Index columns) { reshape(rows, columns); }

  /// The entries are arbitrary afterwards. The memory is reused, and the padding is zero.
  void reshape(Index rows, Index columns) {
    if (rows == rows_ && columns == columns_) return;
    rows_ = rows;
    columns_ = columns;
    stride_ = round_up(columns, kLine);
    if (length(data_) < rows * stride_) data_.resize(rows * stride_);
    if (columns == stride_) return;
    for (Index i = 0; i < rows; ++i)
      for (Index k = 0; k < kLine; k += kLanes<T>) store((*this)[i] + stride_ - kLine + k, Lanes<T>{});
  }

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] Index columns() const { return columns_; }
  [[nodiscard]] Index stride() const { return stride_; }
  T* operator[](Index row) { return data_.data() + row * stride_; }
  const T* operator[](Index row) const { return data_.data() + row * stride_; }

  auto view() { return View<Dense>(data_.data(), rows_, columns_, Eigen::OuterStride<>(stride_)); }
  [[nodiscard]] auto view() const {
    return View<const Dense>(data_.data(), rows_, columns_, Eigen::OuterStride<>(stride_));
  }

  /// Sets every register, padding included, to formula(the registers of `from` in the same place).
  template <class Formula, class... Matrices>
  void assign(const Formula& formula, const Matrices&... from) {
    T* out = data_.data();
    const auto fill = [out, formula, size = rows_ * stride_](const auto*... in) {
      for (Index at = 0; at < size; at += kLanes<T>) store(out + at, formula(load(in + at)...));
    };
    fill(from[0]...);
  }

  void add_to_row(Index row, T value) {
    T* values = (*this)[row];
    const Index whole = columns_ - columns_ % kLanes<T>, columns = columns_;
    for (Index k = 0; k < whole; k += kLanes<T>) store(values + k, load(values + k) + value);
    for (Index k = whole; k < columns; ++k) values[k] += value;
  }

  void add_to_diagonal(T value) {
    for (Index i = 0; i < rows_; ++i) (*this)[i][i] += value;
  }

 private:
  static constexpr Index kLine = kCacheLine / Index{sizeof(T)};

  template <class Of>
  using View = Eigen::Map<Of, Eigen::Unaligned, Eigen::OuterStride<>>;

  Index rows_ = 0, columns_ = 0, stride_ = 0;
  Buffer<T> data_;
};

namespace detail {

// As many sums as fit in the processor's registers, beside the operands.
inline constexpr Index kTileRows = kRegisterBytes == 64 ? 8 : 4;
inline constexpr Index kTileRegisters = 3;

template <Index Rows, Index Registers, bool Add, class T>
void multiply_tile(const Matrix<T>& a, Index row, Index rows, const Matrix<T>& b, Index column, T* const* out) {
  std::array<const T*, Rows> left;
  for (Index i = 0; i < Rows; ++i) left[i] = a[row + std::min(i, rows - 1)];  // spare rows repeat the last
  std::array<std::array<Lanes<T>, Registers>, Rows> sums;
#pragma GCC unroll 24
  for (Index i = 0; i < Rows * Registers; ++i) sums[i / Registers][i % Registers] = Lanes<T>{};
  const T* right = b[0] + column;
  for (Index k = 0, depth = b.rows(), stride = b.stride(); k < depth; ++k, right += stride) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 3
      for (Index j = 0; j < Registers; ++j) sums[i][j] += left[i][k] * load(right + j * kLanes<T>);
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; ++i) {
    if (i >= rows) break;
#pragma GCC unroll 3
    for (Index j = 0; j < Registers; ++j) {
      T* at = out[i] + column + j * kLanes<T>;
      store(at, Add ? load(at) + sums[i][j] : sums[i][j]);
    }
  }
}

template <Index Rows, bool Add, class T>
void multiply_rows(const Matrix<T>& a, Index row, Index rows, const Matrix<T>& b, T* const* out) {
  const Index registers = divide_up(b.columns(), kLanes<T>);
  Index done = 0;
  for (; registers - done >= kTileRegisters; done += kTileRegisters)
    multiply_tile<Rows, kTileRegisters, Add>(a, row, rows, b, done * kLanes<T>, out);
  if (registers - done == 2) multiply_tile<Rows, 2, Add>(a, row, rows, b, done * kLanes<T>, out);
  if (registers - done == 1) multiply_tile<Rows, 1, Add>(a, row, rows, b, done * kLanes<T>, out);
}

template <bool Add, class T, class RowOf>
void multiply(const Matrix<T>& a, Index first, Index last, const Matrix<T>& b, const RowOf& row_of) {
  for (Index row = first; row < last; row += kTileRows) {
    const Index rows = std::min(kTileRows, last - row);
    std::array<T*, kTileRows> out{};
    for (Index i = 0; i < rows; ++i) out[i] = row_of(row + i);
    if (rows > kTileRows / 2) {
      multiply_rows<kTileRows, Add>(a, row, rows, b, out.data());
    } else if (rows > 1) {
      multiply_rows<kTileRows / 2, Add>(a, row, rows, b, out.data());
    } else {
      multiply_rows<1, Add>(a, row, rows, b, out.data());
    }
  }
}

}  // namespace detail

/// Rows `first` up to `last` of out = a b. `out` has its shape already, and is neither `a` nor `b`.
template <class T>
void multiply_rows(const Matrix<T>& a, Index first, Index last, const Matrix<T>& b, Matrix<T>& out) {
  detail::multiply<false>(a, first, last, b, [&](Index row) { return out[row]; });
}

template <class T>
void multiply(const Matrix<T>& a, const Matrix<T>& b, Matrix<T>& out) {
  out.reshape(a.rows(), b.columns());
  multiply_rows(a, 0, a.rows(), b, out);
}

/// Adds row i of a b to the padded row that `rows[i]` points to.
template <class T>
void add_product(const Matrix<T>& a, const Matrix<T>& b, T* const* rows) {
  detail::multiply<true>(a, 0, a.rows(), b, [&](Index row) { return rows[row]; });
}

inline void narrow(const Matrix<double>& a, Matrix<float>& out) {
  using Narrow = VectorOf<float, kLanes<double>>::Type;
  out.reshape(a.rows(), a.columns());
  for (Index i = 0, rows = a.rows(), columns = a.columns(); i < rows; ++i) {
    const double* from = a[i];
    auto* to = reinterpret_cast<Narrow*>(out[i]);
    for (Index j = 0; j < columns; j += kLanes<double>) *to++ = __builtin_convertvector(load(from + j), Narrow);
  }
}

/// Square tiles are turned in registers: n registers are transposed by log2(n) perfect shuffles.
inline void transpose(const Matrix<double>& a, Matrix<double>& out) {
  constexpr Index kSize = kLanes<double>;
  const Index rows = a.rows(), columns = a.columns();
  out.reshape(columns, rows);
  for (Index row = 0; row < rows; row += kSize) {
    for (Index column = 0; column < columns; column += kSize) {
      std::array<Lanes<double>, kSize> tile;
      for (Index i = 0; i < kSize; ++i) tile[i] = row + i < rows ? load(a[row + i] + column) : Lanes<double>{};
      for (Index round = 1; round < kSize; round *= 2) {
        const auto before = tile;
        for (Index i = 0; i < kSize / 2; ++i) {
          tile[2 * i] = interleave<0>(before[i], before[i + kSize / 2]);
          tile[2 * i + 1] = interleave<kSize / 2>(before[i], before[i + kSize / 2]);
        }
      }
      for (Index j = 0; j < kSize; ++j)
        if (column + j < columns) store(out[column + j] + row, tile[j]);
    }
  }
}

}  // namespace bamcafe
