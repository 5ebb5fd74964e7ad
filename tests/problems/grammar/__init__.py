"""A seeded trial of equations from the whole grammar, which needs no reference solver.

`drawing` draws a `model.Model`, `shapes` may cut it, and a `views.View` states it as a `Problem`.
`cases` pairs it with a twin from `symmetries`, or gives it a solution from `manufactured`.
`verdicts` solves and judges.

To add a feature, add a function to `time_terms.KINDS`, a formula to a pool of `drawing`, or an
entry to `symmetries.SYMMETRIES`. That changes what each seed draws.

`python -m tests.problems.grammar SEED` prints one seed's problems and its verdict. With `--basis`
it takes the seeds of `cases.draw_for_basis`.
"""
