# From the top of the checkout: docker build --file deploy/Dockerfile --tag pushsaga-ray .
# It has the small install. For torch models, add --build-arg MORE="torch torchvision".
FROM python:3.11-slim
ARG MORE=""

# KubeRay probes a pod with wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget && rm -rf /var/lib/apt/lists
WORKDIR /opt/pushsaga
COPY requirements-linear.txt ./
RUN pip install --no-cache-dir --requirement requirements-linear.txt ray==2.61.0 $MORE
COPY pyproject.toml README.md ./
COPY pushsaga_ray pushsaga_ray
COPY jobs jobs
# The short run compiles the usual kernels into the image.
RUN pip install --no-cache-dir --no-deps . && cd /tmp && pushsaga run --actors none --out first && rm -r first
WORKDIR /tmp
