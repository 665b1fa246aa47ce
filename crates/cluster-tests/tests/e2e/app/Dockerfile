# An app that signs and verifies over HTTP. hack/node.sh supplies the contexts `busybox` and `binary`.
FROM scratch
COPY --from=busybox /busybox /bin/busybox
RUN ["/bin/busybox", "--install", "-s", "/bin"]
COPY --from=binary /keywheel /bin/keywheel
COPY start.sh /bin/start
COPY sign.sh /www/cgi-bin/sign
COPY verify.sh /www/cgi-bin/verify
ENV PATH=/bin
USER 65532
CMD ["/bin/sleep", "inf"]
