// The vector element: the C twin of `_brinkman` in families.py. Needs zienkiewicz.h.

// Split each velocity into curl w + rate × (offset from the centre), and solve for w.
static inline void bqe_brinkman(const bqe_frame* frame, bqe_polynomial out[2])
{
  const double(*x)[2] = frame->offsets;
  double swept[BQE_VERTICES], twice_area = 0.0;
  int edge[BQE_VERTICES];
  for (int i = 0; i < BQE_VERTICES; ++i)
  {
    const int a = bqe_cycle[i], b = bqe_cycle[(i + 1) % BQE_VERTICES];
    swept[i] = x[a][0] * x[b][1] - x[a][1] * x[b][0];
    twice_area += swept[i];
    for (int e = 0; e < BQE_VERTICES; ++e)
      if (bqe_edges[e][0] == (a < b ? a : b) && bqe_edges[e][1] == (a < b ? b : a))
        edge[i] = e;
  }

  bqe_row rate, stream_dofs[3 * BQE_VERTICES];
  BQE_EACH_GROUP(g)
  {
    bqe_lanes flux[BQE_VERTICES], total = {0.0}, w = {0.0};
    for (int i = 0; i < BQE_VERTICES; ++i)
    {
      flux[i] = (double)bqe_edge_sense[edge[i]] * bqe_unit(2 * BQE_VERTICES + edge[i], g);
      total += flux[i];
    }
    rate[g] = total * (1.0 / twice_area);
    for (int i = 0; i < BQE_VERTICES; ++i)
    {
      const int v = bqe_cycle[i];
      stream_dofs[3 * v][g] = w;
      stream_dofs[3 * v + 1][g] = x[v][1] * rate[g] - bqe_unit(2 * v + 1, g);
      stream_dofs[3 * v + 2][g] = bqe_unit(2 * v, g) - x[v][0] * rate[g];
      // The flux of curl w through an edge is the rise of w along it.
      w += flux[i] - swept[i] * rate[g];
    }
  }

  bqe_from_vertex_jets(frame, stream_dofs, out[1]);
  bqe_differentiate(frame, 1, 1.0, BQE_DEGREE, out[1], out[0]);
  bqe_differentiate(frame, 0, -1.0, BQE_DEGREE, out[1], out[1]);
  for (int k = 0; k < 2; ++k)
    for (int j = 0; j < 2; ++j)
      BQE_EACH_GROUP(g)
        out[k][1 + j][g] += frame->matrix[k][j] * rate[g];
}
