# Adds the feedback plugin to a StatefulSet of the official Cassandra image, one node at a time:
#   kubectl patch statefulset cassandra --patch-file plugin-patch.yaml
# It replaces JVM_EXTRA_OPTS, so add what you have there. For quorum reads, also add -Dmanx.rank_replicas=true.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cassandra
spec:
  template:
    spec:
      initContainers:
        - name: manx-plugin
          image: manx-plugin
          imagePullPolicy: IfNotPresent
          command: [cp, /manx-feedback.jar, /plugin/]
          volumeMounts:
            - {name: manx-plugin, mountPath: /plugin}
      containers:
        - name: cassandra
          env:
            - name: JVM_EXTRA_OPTS
              value: -Dcassandra.custom_query_handler_class=io.github.manxproxy.FeedbackQueryHandler
          volumeMounts:
            - {name: manx-plugin, mountPath: /opt/cassandra/lib/manx-feedback.jar, subPath: manx-feedback.jar}
      volumes:
        - name: manx-plugin
          emptyDir: {}
