"""Run a job on a cluster: python cluster_job.py DASHBOARD_URL SHARED_FOLDER."""

import sys

import matplotlib.pyplot as plt

import distrecon

cluster, folder = sys.argv[1:]
made = distrecon.simulate_ct("scan", size=96, slices=4, frames=60, overwrite=True)
distrecon.import_scan(made["scan"], f"{folder}/frames.zarr", overwrite=True)
output = f"{folder}/volume.ome.zarr"
job = distrecon.submit(
    f"{folder}/frames.zarr",
    output,
    cluster=cluster,
    workers=2,
    distribute="volume",
    prior="tv",
    wait=True,
    overwrite=True,
)
print(f"The volume explains {job['result']['fit_explained']:.4f} of the frames' variance.")
plt.figure(figsize=(3, 3))
plt.imshow(distrecon.read_volume(output)["mu"][2], cmap="gray")
plt.axis("off")
plt.savefig("cluster_job.png", bbox_inches="tight")
