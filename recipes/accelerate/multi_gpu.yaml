# accelerate launch --config_file recipes/accelerate/multi_gpu.yaml recipes/vlphys_ubfc.py --data DIR
# For several machines add, on each: --num_machines M --machine_rank R --main_process_ip IP --num_processes TOTAL
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 4
mixed_precision: bf16
