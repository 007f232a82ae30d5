// The polynomial of least norm with given data: the C twin of least_norm.py. Needs scalar.h,
// and on quadrilaterals elimination.h.

#if BQE_VERTICES == 3

// Triangles all have the same intermediate cell, whose answer is `bqe_response`.
typedef char bqe_factors;

static void bqe_factorise(const bqe_frame* frame, bqe_factors* factors) {}

static void bqe_solve(const bqe_factors* factors, const bqe_lanes* data, bqe_polynomial out)
{
  bqe_clear(BQE_DEGREE, out);
  bqe_multiply(BQE_ALL, BQE_DATA, 1.0, *bqe_response, BQE_DATA, 1, data, out);
}

static void bqe_solve_transposed(const bqe_factors* factors, bqe_polynomial moments, bqe_lanes* out)
{
  memset(out, 0, BQE_DATA * sizeof *out);
  bqe_multiply(BQE_DATA, BQE_ALL, 1.0, *bqe_response, 1, BQE_DATA, moments, out);
}

#else

typedef bqe_elimination bqe_factors;

// Write four equations, `step` apart, that are given column by column.
BQE_OUTLINED void bqe_write_four(const bqe_four* columns, int step, bqe_equation* restrict first)
{
  BQE_ROLLED for (int m = 0; m < BQE_COLUMNS; m += 4)
  {
    const bqe_four a = columns[m], b = columns[m + 1], c = columns[m + 2], d = columns[m + 3];
    const bqe_four ab[2] = {{a[0], b[0], a[2], b[2]}, {a[1], b[1], a[3], b[3]}};
    const bqe_four cd[2] = {{c[0], d[0], c[2], d[2]}, {c[1], d[1], c[3], d[3]}};
    BQE_UNROLL for (int e = 0; e < 4; ++e)
    {
      const int i = e % 2, j = e - i;
      const bqe_four row = {ab[i][j], ab[i][j + 1], cd[i][j], cd[i][j + 1]};
      memcpy(first[e * step].entries + m, &row, sizeof row);
    }
  }
}

// Write four equations for a functional of the derivative along a direction, given its moments.
BQE_OUTLINED void bqe_write_slopes(const bqe_four* moments, const bqe_four direction[2], int step,
                                   bqe_equation* first)
{
  bqe_four columns[BQE_COLUMNS], *const slopes = columns + BQE_FIRST;
  BQE_UNROLL for (int m = 0; m < BQE_COLUMNS; ++m)
    if (m <= BQE_FIRST || m >= BQE_FIRST + BQE_ALL)
      columns[m] = (bqe_four){0.0};
  BQE_ROLLED for (int total = 0, m = 0; total < BQE_DEGREE; ++total)
  {
    bqe_four carried = {0.0};
    BQE_ROLLED for (; m < BQE_TERMS(total); ++m)
    {
      slopes[m + total + 1] = carried + direction[0] * moments[m];
      carried = direction[1] * moments[m];
    }
    slopes[m + total + 1] = carried;
  }
  bqe_write_four(columns, step, first);
}

// The left-hand sides: those of the data, then the ties.
BQE_OUTLINED void bqe_write_equations(const bqe_frame* frame, bqe_equation* equations)
{
  bqe_four corner[2], start[2], along[2], columns[BQE_COLUMNS] = {{0.0}};
  for (int i = 0; i < 4; ++i)
    for (int k = 0; k < 2; ++k)
    {
      corner[k][i] = frame->corners[i][k];
      start[k][i] = frame->corners[bqe_edges[i][0]][k];
      along[k][i] = frame->corners[bqe_edges[i][1]][k] - start[k][i];
    }
  const bqe_four across[2] = {along[1], -along[0]}, axes[3] = {{0.0}, {1.0, 1.0, 1.0, 1.0}, {0.0}};

  bqe_four* const moments = columns + BQE_FIRST;
  bqe_monomials_at_four(corner, moments);
  bqe_write_four(columns, 3, equations);
  bqe_write_slopes(moments, axes + 1, 3, equations + 1);
  bqe_write_slopes(moments, axes, 3, equations + 2);

  enum { POINTS = BQE_ORDER + 4, PER_EDGE = 2 * BQE_ORDER - 5, TIE = BQE_ORDER - 2 };
  bqe_four samples[POINTS][BQE_ALL];
  BQE_ROLLED for (int q = 0; q < POINTS; ++q)
  {
    const double t = bqe_slope_points[q];
    bqe_monomials_at_four((bqe_four[]){start[0] + t * along[0], start[1] + t * along[1]},
                          samples[q]);
  }
  BQE_ROLLED for (int l = 0; l < BQE_ORDER; ++l)
  {
    BQE_ROLLED for (int m = 0; m < BQE_TERMS(BQE_DEGREE - 1); ++m)
    {
      bqe_four sum = {0.0};
      BQE_UNROLL for (int q = 0; q < POINTS; ++q)
        sum += bqe_slope_weights[l][q] * samples[q][m];
      moments[m] = sum;
    }
    if (l >= TIE)
      bqe_write_slopes(moments, along, 3, equations + BQE_DATA + l - TIE);
    else if (l > 0)
      bqe_write_slopes(moments, along, PER_EDGE, equations + 12 + l - 1);
    if (l < TIE)
      bqe_write_slopes(moments, across, PER_EDGE, equations + 12 + TIE - 1 + l);
    else if (l == TIE)
      bqe_write_slopes(moments, across, 3, equations + BQE_DATA + 2);
  }
}

static inline void bqe_factorise(const bqe_frame* frame, bqe_factors* factors)
{
  bqe_write_equations(frame, factors->equations);
  factors->num_data = BQE_DATA;
  bqe_factorise_equations(factors);
}

#define bqe_solve bqe_least_solve
#define bqe_solve_transposed bqe_least_solve_transposed

#endif
