// Polynomials on a cell: the C twin of cells.py and polynomials.py.
// Needs lanes.h. Nothing here keeps state, so kernels are reentrant.

#define BQE_TERMS(degree) (((degree) + 1) * ((degree) + 2) / 2)

enum { BQE_ALL = BQE_TERMS(BQE_DEGREE) };

// In each lane, a function's coefficients: those of x^i y^j / (i! j!), in intermediate coordinates.
// Or else a linear functional's *moments*, which are what it makes of those monomials.
typedef bqe_lanes bqe_polynomial[BQE_ALL];

typedef struct
{
  double offsets[BQE_VERTICES][2]; // The vertices, relative to their mean.
  double matrix[2][2];             // The paper's A: intermediate coordinates to offsets.
  double inverse[2][2];
  double metric[3];                // The inverse times its transpose: entries 11, 12 and 22.
  double shape[2];                 // The paper's (s1, s2).
  double corners[BQE_VERTICES][2]; // The vertices, in intermediate coordinates.
#ifdef BQE_GEOMETRY_DEGREE
  int is_shifted;                             // Whether any of these is above round-off:
  double shifts[BQE_NODES - BQE_VERTICES][2]; // the other nodes, less the vertices' map of them.
#endif
} bqe_frame;

static void bqe_make_frame(const bqe_real* restrict coordinate_dofs, bqe_frame* restrict frame)
{
  double d[2];
  for (int k = 0; k < 2; ++k)
  {
    double centre = 0.0, columns[3] = {0.0};
    for (int v = 0; v < BQE_VERTICES; ++v)
    {
      // Subtracting a vertex first is exact for a small cell far from the origin.
      const double relative = (double)coordinate_dofs[3 * v + k] - coordinate_dofs[k];
      frame->offsets[v][k] = relative;
      centre += relative / BQE_VERTICES;
      for (int j = 0; j < 3; ++j)
        columns[j] += relative * bqe_axes[v][j];
    }
    for (int v = 0; v < BQE_VERTICES; ++v)
      frame->offsets[v][k] -= centre;
    frame->matrix[k][0] = columns[0];
    frame->matrix[k][1] = columns[1];
    d[k] = columns[2];
  }

  double(*A)[2] = frame->matrix, (*K)[2] = frame->inverse;
  const double scale = 1.0 / (A[0][0] * A[1][1] - A[0][1] * A[1][0]);
  K[0][0] = A[1][1] * scale, K[0][1] = -A[0][1] * scale;
  K[1][0] = -A[1][0] * scale, K[1][1] = A[0][0] * scale;
  for (int k = 0; k < 3; ++k)
    frame->metric[k] = K[k > 1][0] * K[k > 0][0] + K[k > 1][1] * K[k > 0][1];
  for (int k = 0; k < 2; ++k)
    frame->shape[k] = K[k][0] * d[0] + K[k][1] * d[1];

  // Cells are checked when a form is compiled, but vertices can move afterwards. A kernel cannot
  // raise an error, so a cell that is no longer convex gives NaN instead of plausible numbers.
  if (!(fabs(frame->shape[0]) + fabs(frame->shape[1]) < 1.0))
    frame->shape[0] = NAN;
  for (int v = 0; v < BQE_VERTICES; ++v)
    for (int k = 0; k < 2; ++k)
      frame->corners[v][k] = bqe_intermediate[v][k] + bqe_intermediate[v][2] * frame->shape[k];
}

// Write the monomials up to a degree, at a point or at a vector of points, `step` apart.
#define BQE_MONOMIALS(degree, x, y, out, step)                                                     \
  out[0] = (__typeof__(out[0])){0.0} + 1.0;                                                        \
  BQE_UNROLL for (int total = 1; total <= (degree); ++total)                                       \
  {                                                                                                \
    const int first = BQE_TERMS(total - 1);                                                        \
    BQE_UNROLL for (int m = first; m < first + total; ++m)                                         \
      out[m * (step)] = (x) * (1.0 / (first + total - m)) * out[(m - total) * (step)];             \
    out[(first + total) * (step)] = (y) * (1.0 / total) * out[(first - 1) * (step)];               \
  }

// Zero the terms up to a degree. A call to memset would take longer for so few.
static inline void bqe_clear(int degree, bqe_lanes* out)
{
  _Pragma("GCC unroll 66") for (int m = 0; m < BQE_TERMS(degree); ++m)
    out[m] = (bqe_lanes){0.0};
}

// Differentiate `count` polynomials along physical axis `axis`, and multiply them by `sign`.
// `out` may be `in`.
BQE_OUTLINED void bqe_differentiate(const bqe_frame* frame, int axis, double sign, int degree,
                                    int count, bqe_polynomial* in, bqe_polynomial* out)
{
  const double along_x = sign * frame->inverse[0][axis], along_y = sign * frame->inverse[1][axis];
  BQE_ROLLED for (int p = 0; p < count; ++p)
    BQE_UNROLL_IF_SMALL for (int total = 0; total < BQE_DEGREE; ++total)
      if (total < degree)
        BQE_UNROLL_IF_SMALL for (int m = BQE_TERMS(total - 1); m < BQE_TERMS(total); ++m)
          out[p][m] = along_x * in[p][m + total + 1] + along_y * in[p][m + total + 2];
}

// The transpose: given a functional's moments, add those of the functional of the derivative.
BQE_OUTLINED void bqe_differentiate_transposed(const bqe_frame* frame, int axis, double sign,
                                               int degree, const bqe_lanes* restrict in,
                                               bqe_lanes* restrict out)
{
  const double along_x = sign * frame->inverse[0][axis], along_y = sign * frame->inverse[1][axis];
  BQE_UNROLL_IF_SMALL for (int total = 0; total < BQE_DEGREE; ++total)
    if (total < degree)
    {
      bqe_lanes sum = out[BQE_TERMS(total)];
      BQE_UNROLL_IF_SMALL for (int m = BQE_TERMS(total - 1); m < BQE_TERMS(total); ++m)
      {
        out[m + total + 1] = sum + along_x * in[m];
        sum = out[m + total + 2] + along_y * in[m];
      }
      out[BQE_TERMS(total + 1) - 1] = sum;
    }
}
