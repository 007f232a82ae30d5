// The scalar element: the C twin of `_zienkiewicz` in families.py.

// The polynomials with given values and physical gradients at the vertices. Overwrites `dofs`.
static __attribute__((noinline)) void bqe_from_vertex_jets(const bqe_frame* frame, bqe_row* dofs,
                                                           bqe_row* out)
{
  const double(*A)[2] = frame->matrix, (*K)[2] = frame->inverse;
  for (int v = 0; v < BQE_VERTICES; ++v)
    BQE_EACH_GROUP(g)
    {
      const bqe_lanes w_x = dofs[3 * v + 1][g], w_y = dofs[3 * v + 2][g];
      dofs[3 * v + 1][g] = A[0][0] * w_x + A[1][0] * w_y;
      dofs[3 * v + 2][g] = A[0][1] * w_x + A[1][1] * w_y;
    }
  bqe_coefficients(frame->shape[0], frame->shape[1], K[0][0] * K[0][0] + K[0][1] * K[0][1],
                   K[0][0] * K[1][0] + K[0][1] * K[1][1], K[1][0] * K[1][0] + K[1][1] * K[1][1],
                   dofs, out);
}

static inline void bqe_zienkiewicz(const bqe_frame* frame, bqe_polynomial out[1])
{
  bqe_row dofs[3 * BQE_VERTICES];
  for (int i = 0; i < 3 * BQE_VERTICES; ++i)
    BQE_EACH_GROUP(g)
      dofs[i][g] = bqe_unit(i, g);
  bqe_from_vertex_jets(frame, dofs, out[0]);
}
