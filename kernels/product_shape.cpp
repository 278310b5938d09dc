#include <shflbw/kernels/check.h>
#include <shflbw/kernels/product_shape.h>

namespace shflbw {

ProductShape::ProductShape(int64_t row_count, int64_t column_count,
                           std::optional<ConvGeometry> window)
    : rows(row_count), columns(column_count), convolution(window) {
  require(rows > 0 && columns > 0, "cannot pack a {} x {} weight", rows, columns);
  require(!window || (window->kernel_height > 0 && window->kernel_width > 0 && window->stride > 0 &&
                      window->padding >= 0),
          "a window needs a size and a stride above 0, and no negative padding");
  require(columns % taps() == 0, "{} columns do not divide into windows of {}", columns, taps());
}

Shape ProductShape::output_shape(const Shape& input) const {
  require(!input.empty() && input.back() == channels(),
          "expected an input whose last extent is {}, found {}", channels(), input);
  return convolution ? convolution->output_shape(input, rows) : with_last_dim(input, rows);
}

void ProductShape::require_for_each_row(int64_t count, const char* what) const {
  require(count == 0 || count == rows, "{} of {} values does not fit {} rows", what, count, rows);
}

}  // namespace shflbw
