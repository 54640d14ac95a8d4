"""Mixed linear regression: each response is aᵢᵀβ₁ or aᵢᵀβ₂, and nobody says which.

After Chen and Candès, "Solving random quadratic systems of equations is nearly as easy as solving
linear systems".
"""

import torch

import torchphase as tp

torch.manual_seed(0)
n, m = 100, 2000
a = torch.randn(m, n, dtype=torch.float64)
truth = torch.randn(2, n, dtype=torch.float64)
labels = torch.randint(2, (m,))

# With β₂ = −β₁, squaring removes the label and leaves phase retrieval.
responses = (a @ truth[0]) * (2 * labels - 1)
result = tp.reconstruct(responses**2, tp.DenseOperator(a), tp.TruncatedWirtingerFlow())
symmetric_error = tp.relative_error(result.x, truth[0])
print(f"symmetric: error {symmetric_error:.1e}")

# In general each response solves the quadratic equation (y − aᵀβ₁)(y − aᵀβ₂) = 0.
y = (a * truth[labels]).sum(1)


def loss(pair):
    return (y - pair @ a.T).prod(0).square().mean()


# The regressors are the mean ± an offset, which lies near the top two eigenvectors of a
# truncated Σ yᵢ²aᵢaᵢᵀ. One angle in that plane is left to search.
mean = torch.linalg.lstsq(a, y).solution
size = (y - a @ mean).square().mean().sqrt()
weights = y**2 * (y**2 <= 9 * y.square().mean())
plane = torch.linalg.eigh((a.T * weights) @ a).eigenvectors[:, -2:]
offsets = [
    size * plane @ torch.stack([t.cos(), t.sin()]) for t in torch.linspace(0, torch.pi, 60).double()
]
pair = min((torch.stack([mean + d, mean - d]) for d in offsets), key=loss).requires_grad_()

for _ in range(500):
    (gradient,) = torch.autograd.grad(loss(pair), pair)
    with torch.no_grad():
        pair -= 0.04 / size**2 * gradient

general_error = (
    min((pair.detach() - order).norm() for order in (truth, truth.flip(0))) / truth.norm()
)
print(f"general: error {general_error:.1e}")
assert max(symmetric_error, general_error) < 1e-6
