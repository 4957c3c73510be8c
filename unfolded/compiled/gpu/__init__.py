"""The paper's receiver and `unfolded` as Triton kernels. Importing this folder needs no Triton; its kernels do."""
