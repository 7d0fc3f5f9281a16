# Ray's cluster launcher, for machines of your own that you reach by SSH on a private network.
# Each needs distrecon in /opt/distrecon (a virtual environment), and the same shared folder.
#
#     (umask 077; mkdir -p ~/.ray; openssl rand -hex 32 > ~/.ray/auth_token)
#     ray up cluster/launcher.yaml
#     ray dashboard cluster/launcher.yaml    # an SSH tunnel to http://127.0.0.1:8265
cluster_name: distrecon

provider:
  type: local
  head_ip: 10.0.0.1
  worker_ips: [10.0.0.2, 10.0.0.3]

auth:
  ssh_user: distrecon

# A run uses the nodes that are up when it starts, so they all stay up.
min_workers: 2
max_workers: 2

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - chmod 600 ~/.ray/auth_token
  - grep -qs /opt/distrecon/bin ~/.bashrc || echo 'export PATH=/opt/distrecon/bin:$PATH' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
    ray start --head --port=6379 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536;
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=
    ray start --address=$RAY_HEAD_IP:6379
