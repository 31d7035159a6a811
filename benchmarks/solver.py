"""How many FISTA iterations the layers of the shipped LFISTA are worth, on pairs that it was not trained on."""

from itertools import count

from reelwright.restoration.flicker.solver import Lfista, Problem, fista
from reelwright.synthetic.scenes import render_scene
from reelwright.training.lfista import CLIP_SHAPE, CONVERGED, damaged_pairs
from reelwright.weights import load_weights, shipped

PAIRS, FIRST_UNSEEN_SCENE = 150, 1_000_000


def run(options) -> None:
    clips = (render_scene(seed, *CLIP_SHAPE) for seed in count(FIRST_UNSEEN_SCENE))
    problem = Problem.of(damaged_pairs(clips, PAIRS, seed=1))
    solver = load_weights(Lfista.from_metadata, shipped("lfista"), "cpu")
    least = problem.cost(fista(problem, CONVERGED))

    def excess(z):
        return (problem.cost(z) - least).mean().item()

    layers, reached = len(solver.momenta), excess(solver(problem))
    needed = next(iterations for iterations in count(1) if excess(fista(problem, iterations)) <= reached)
    print("| solver | steps | mean cost above the least |\n| --- | --- | --- |")
    print(f"| LFISTA | {layers} | {reached:.2e} |")
    for iterations in (layers, needed - 1, needed):
        print(f"| FISTA | {iterations} | {excess(fista(problem, iterations)):.2e} |")
    print(f"\nFISTA needs {needed} iterations to match {layers} layers: {needed / layers:.1f} times as many.")
