// LEMON's MaxWeightedPerfectMatching, for benchmarks/lemon.py. Only run() is timed.
#include <chrono>
#include <cstdint>

#include <lemon/matching.h>
#include <lemon/smart_graph.h>

using Graph = lemon::SmartGraph;
using Weights = Graph::EdgeMap<double>;

// Writes each node's mate and returns the seconds, or -1 if there is no perfect matching.
extern "C" double cheapest_perfect_matching(int64_t nodes, int64_t edges, const int64_t* rows,
                                            const int64_t* cols, const double* costs,
                                            int64_t* mates) {
  Graph graph;
  graph.reserveNode(nodes);
  graph.reserveEdge(edges);
  for (int64_t v = 0; v < nodes; ++v) graph.addNode();
  for (int64_t e = 0; e < edges; ++e) {
    graph.addEdge(graph.nodeFromId(rows[e]), graph.nodeFromId(cols[e]));
  }
  Weights weights(graph);
  for (int64_t e = 0; e < edges; ++e) weights[graph.edgeFromId(e)] = -costs[e];

  lemon::MaxWeightedPerfectMatching<Graph, Weights> matching(graph, weights);
  const auto began = std::chrono::steady_clock::now();
  const bool found = matching.run();
  const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - began;
  if (!found) return -1;
  for (int64_t v = 0; v < nodes; ++v) mates[v] = graph.id(matching.mate(graph.nodeFromId(v)));
  return spent.count();
}
