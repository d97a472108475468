# The build context is a directory with a static `rexkv` in it, such as an unpacked release's bin/:
#   docker build --tag rexkv:0.1.0 --file deploy/Dockerfile bin
FROM scratch
COPY rexkv /rexkv
USER 65532:65532
ENTRYPOINT ["/rexkv"]
