// The vector element: the C twin of velocity.py. Needs scalar.h and orthonormal.h, and see
// element.h. A velocity is curl w + rate × (the offset from the centre), and its sources are the
// data of w, then the coefficients of the rate.

enum
{
  BQE_SOURCES = BQE_DATA + BQE_MODES,
  BQE_CIRCULATIONS = BQE_ORDER - 2,
  BQE_FIRST_INSIDE = BQE_VERTICES * (2 + BQE_MOMENTS + BQE_CIRCULATIONS)
};

#define BQE_EDGE_DOF(e, i) (2 * BQE_VERTICES + (e) * (BQE_MOMENTS + BQE_CIRCULATIONS) + (i))

typedef struct
{
  bqe_frame frame;
  bqe_factors factors;
  bqe_modes modes;
  double per_area; // Negative if the cell goes clockwise.
} bqe_cell;

static inline double bqe_cross(const double* a, const double* b)
{
  return a[0] * b[1] - a[1] * b[0];
}

static inline void bqe_make_cell(const bqe_real* coordinate_dofs, bqe_cell* cell)
{
  bqe_frame* const frame = &cell->frame;
  bqe_make_frame(coordinate_dofs, frame);
  bqe_factorise(frame, &cell->factors);
  if (BQE_MODES > 1)
    bqe_make_modes(frame, &cell->modes);
  double area = 0.0;
  for (int e = 0; e < BQE_VERTICES; ++e)
    area += bqe_edge_sense[e] * 0.5
            * bqe_cross(frame->offsets[bqe_edges[e][0]], frame->offsets[bqe_edges[e][1]]);
  cell->per_area = 1.0 / area;
}

// The rate's coefficients. A term of degree n in it has n + 2 times itself as its divergence.
static inline void bqe_rate(const bqe_cell* cell, const bqe_lanes* dofs, bqe_lanes* restrict rate)
{
  bqe_lanes outflow = {0.0};
  for (int e = 0; e < BQE_VERTICES; ++e)
    outflow += (double)bqe_edge_sense[e] * dofs[BQE_EDGE_DOF(e, 0)];
  rate[0] = cell->per_area * outflow;
  for (int m = 1; m < BQE_MODES; ++m)
    rate[m] = fabs(cell->per_area) * dofs[BQE_FIRST_INSIDE + m - 1];
  if (BQE_MODES > 1)
    bqe_combination(&cell->modes, rate);
  for (int total = 0; total <= BQE_ORDER - 2; ++total)
    for (int m = BQE_TERMS(total - 1); m < BQE_TERMS(total); ++m)
      rate[m] *= 1.0 / (total + 2);
}

static inline bqe_lanes bqe_rate_at(const bqe_lanes* rate, double x, double y)
{
  double monomials[BQE_MODES];
  BQE_MONOMIALS(BQE_ORDER - 2, x, y, monomials, 1)
  bqe_lanes value = rate[0];
  for (int m = 1; m < BQE_MODES; ++m)
    value += monomials[m] * rate[m];
  return value;
}

// Write a vertex's data for w, given its value there.
BQE_INLINED void bqe_stream_vertex_data(const bqe_frame* frame, const bqe_lanes* dofs,
                                        const bqe_lanes* rate, int v, bqe_lanes w, bqe_lanes* out)
{
  const bqe_lanes value = bqe_rate_at(rate, frame->corners[v][0], frame->corners[v][1]);
  bqe_vertex_data(frame, v, w, frame->offsets[v][1] * value - dofs[2 * v + 1],
                  dofs[2 * v] - frame->offsets[v][0] * value, out);
}

// The flux of curl w is the slope of w along an edge, and its circulation minus that across.
static inline void bqe_stream_slopes(const bqe_frame* frame, const bqe_lanes* dofs,
                                     const bqe_lanes* rate, int e, bqe_slopes* restrict out)
{
  const double *a = frame->corners[bqe_edges[e][0]], *b = frame->corners[bqe_edges[e][1]];
  const double *start = frame->offsets[bqe_edges[e][0]], *end = frame->offsets[bqe_edges[e][1]];
  for (int l = 0; l < BQE_MOMENTS; ++l)
    out->along[l] = dofs[BQE_EDGE_DOF(e, l)];
  for (int l = 0; l < BQE_CIRCULATIONS; ++l)
    out->across[l] = -dofs[BQE_EDGE_DOF(e, BQE_MOMENTS + l)];
  BQE_ROLLED for (int q = 0; q < BQE_GAUSS; ++q)
  {
    const double t = bqe_gauss_points[q];
    double tangential = 0.0;
    for (int k = 0; k < 2; ++k)
      tangential += (start[k] + t * (end[k] - start[k])) * (end[k] - start[k]);
    const bqe_lanes value = bqe_rate_at(rate, a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1]));
    for (int l = 0; l < BQE_MOMENTS; ++l)
      out->along[l] -= bqe_gauss_weights[l][q] * bqe_cross(start, end) * value;
    for (int l = 0; l < BQE_CIRCULATIONS; ++l)
      out->across[l] += bqe_gauss_weights[l][q] * tangential * value;
  }
}

static inline void bqe_sources(const bqe_cell* cell, const bqe_lanes* dofs, bqe_lanes* restrict out)
{
  const bqe_frame* frame = &cell->frame;
  bqe_lanes *const rate = out + BQE_DATA, w = {0.0};
  bqe_rate(cell, dofs, rate);
  BQE_UNROLL_IF_SMALL for (int i = 0; i < BQE_VERTICES; ++i)
  {
    const int e = bqe_cycle_edges[i];
    bqe_stream_vertex_data(frame, dofs, rate, bqe_cycle[i], w, out);
    bqe_slopes slopes;
    bqe_stream_slopes(frame, dofs, rate, e, &slopes);
    bqe_edge_data(frame, e, &slopes, out);
    w += (double)bqe_edge_sense[e] * slopes.along[0];
  }
}

// Monomial m times the offset along `axis` has two terms, each `factor` times monomial `raised`.
#define BQE_EACH_OFFSET_TERM(frame, statement)                                                     \
  BQE_UNROLL_IF_SMALL for (int total = 0, m = 0; total <= BQE_ORDER - 2; ++total)                  \
    BQE_UNROLL_IF_SMALL for (int j = 0; j <= total; ++j, ++m)                                      \
      for (int axis = 0; axis < 2; ++axis)                                                         \
        for (int k = 0; k < 2; ++k)                                                                \
        {                                                                                          \
          const double factor = ((k ? j : total - j) + 1) * (frame)->matrix[axis][k];              \
          const int raised = m + total + 1 + k;                                                    \
          statement;                                                                               \
        }

// The two components of curl w + rate × offset.
BQE_INLINED void bqe_velocity(const bqe_frame* frame, bqe_polynomial* w, const bqe_lanes* rate,
                              int spacing, bqe_polynomial* out)
{
  bqe_differentiate(frame, 1, 1.0, BQE_DEGREE, 1, w, out);
  bqe_differentiate(frame, 0, -1.0, BQE_DEGREE, 1, w, out + spacing);
  BQE_EACH_OFFSET_TERM(frame, out[axis * spacing][raised] += factor * rate[m])
}

BQE_INLINED void bqe_velocity_transposed(const bqe_frame* frame, bqe_polynomial* moments,
                                         bqe_polynomial w, bqe_lanes* rate)
{
  memset(rate, 0, BQE_MODES * sizeof *rate);
  BQE_EACH_OFFSET_TERM(frame, rate[m] += factor * moments[axis][raised])
  bqe_clear(BQE_DEGREE, w);
  bqe_differentiate_transposed(frame, 1, 1.0, BQE_DEGREE, moments[0], w);
  bqe_differentiate_transposed(frame, 0, -1.0, BQE_DEGREE, moments[1], w);
}

static inline void bqe_expand(const bqe_cell* cell, const bqe_lanes* sources, int spacing,
                              bqe_polynomial* out)
{
  bqe_polynomial w;
  bqe_solve(&cell->factors, sources, w);
  bqe_velocity(&cell->frame, &w, sources + BQE_DATA, spacing, out);
}

static inline void bqe_expand_transposed(const bqe_cell* cell, bqe_polynomial* moments,
                                         bqe_lanes* out)
{
  bqe_polynomial w;
  bqe_velocity_transposed(&cell->frame, moments, w, out + BQE_DATA);
  bqe_solve_transposed(&cell->factors, w, out);
}
