"""In a trial install: HiGHS finds the minimum of net.pws that branch and bound finds."""

import highspy

import pwsurrogate as pws

s = pws.load("net.pws")
model = highspy.Highs()
model.silent()
link = pws.embed(s, model, [model.addVariable(low, high) for low, high in s.domain])
model.minimize(link.outputs.flat[0])
x, y = link.solution()
best = s.minimize().value
assert abs(y.flat[0] - best) < 1e-3, (y, best)
assert abs(s(x) - y).max() < 1e-6
print(f"HiGHS {model.version()} finds the minimum, {best:.4f}")
