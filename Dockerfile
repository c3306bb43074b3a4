# docker build -t manx .                          the sidecar and the optimizer
# docker build -t manx-plugin --target plugin .   the feedback plugin's jar, for an init container to copy

FROM maven:3.9-eclipse-temurin-17 AS jar
COPY plugin /plugin
RUN mvn --batch-mode --quiet --file /plugin package -Dmaven.test.skip

FROM busybox:1.37 AS plugin
COPY --from=jar /plugin/target/manx-feedback.jar /
USER 65532:65532

FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /manx ./cmd/manx

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /manx /manx
USER 65532:65532
HEALTHCHECK --interval=10s CMD ["/manx", "probe", "--container"]
ENTRYPOINT ["/manx"]
